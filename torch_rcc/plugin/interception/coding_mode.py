"""Keeping a model's coding methods from casting or rounding samples, which they take for whole numbers."""

from itertools import accumulate
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_rcc.adapter.calling.precision import CASTS, CLAMPS, changes_in_place, name_of
from torch_rcc.errors import ModelRefused
from torch_rcc.plugin.interception.coding_call import CodingCall
from torch_rcc.support.torch_internals import SET_GRAD_MODE, storage_key

ROUNDINGS = frozenset({"round", "round_"})
_SPLITS = frozenset({"split", "chunk"})
_MOST_PLANES = 4


def is_picture(x: Tensor, picture: torch.Size) -> bool:
    """Tell whether ``x`` looks like a picture and not a latent: it has the input's sides, and its planes or few."""
    if not x.ndim == len(picture) > 2 or x.shape[2:] != picture[2:]:
        return False
    return x.shape[1] == picture[1] or max(x.shape[1], picture[1]) <= _MOST_PLANES


class SavedTensors(torch.autograd.graph.saved_tensors_hooks):
    """A context in which a tensor may be overwritten although the backward pass needs it.

    Coding methods were written without gradients in mind, and often fill one buffer step by step.
    """

    def __init__(self) -> None:
        self._by_storage: dict[int, list[list[Tensor]]] = {}
        super().__init__(self._pack, lambda holder: holder[0])

    def _pack(self, tensor: Tensor) -> list[Tensor]:
        holder = [tensor.detach()]
        self._by_storage.setdefault(storage_key(tensor), []).append(holder)
        return holder

    def before_writing(self, tensor: Tensor) -> None:
        """Copy whatever was saved of the memory of ``tensor``."""
        for holder in self._by_storage.pop(storage_key(tensor), ()):
            holder[0] = holder[0].clone()

    def __exit__(self, *details: Any) -> None:
        self._by_storage.clear()
        super().__exit__(*details)


class CodingMode(TorchFunctionMode):
    """A context that leaves a sample as it is where the model casts or rounds it.

    Args:
        picture: The shape of the input, where that is known.
        saved: Protects the tensors of the backward pass. It is given only when coding is simulated with gradients.
    """

    def __init__(self, call: CodingCall, picture: torch.Size | None, saved: SavedTensors | None) -> None:
        super().__init__()
        self._call, self._picture = call, picture
        self._saved = saved

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        call, name, kwargs = self._call, name_of(function), kwargs or {}
        if call.is_suspended() or not args:
            return function(*args, **kwargs)
        first = args[0]
        if name == SET_GRAD_MODE and self._saved:  # the model's own no_grad
            return None
        if (name in CASTS or name in ROUNDINGS or name in ("tensor", "as_tensor")) and self._is_sample(first):
            return first if name != "type" or len(args) + len(kwargs) > 1 else function(first)
        if self._saved and changes_in_place(name) and isinstance(first, Tensor):
            self._saved.before_writing(first)
            _ = first.grad_fn  # reading it updates a view whose base has come to need a gradient
        if self._saved and name in _SPLITS:  # autograd lets nothing be written into their parts, but into plain views
            parts = function(*args, **kwargs)
            axis = args[2] if len(args) > 2 else kwargs.get("dim", 0)
            lengths = [part.shape[axis] for part in parts]
            return tuple(
                first.narrow(axis, end - length, length)
                for end, length in zip(accumulate(lengths), lengths, strict=True)
            )
        if name == "numpy":
            return function(first.detach(), *args[1:], **kwargs)
        if name in ROUNDINGS and (sample := self._in_place_of_rounding(first)) is not None:
            return first.copy_(sample) if name.endswith("_") else sample
        if name in CLAMPS and not call.transport.is_real and self._picture and is_picture(first, self._picture):
            return first  # as in forward, so that pixels out of range keep their gradient
        return function(*args, **kwargs)

    def _is_sample(self, x: object) -> bool:
        with self._call.suspended():
            return self._call.is_sample(x)

    def _in_place_of_rounding(self, residuals: Tensor) -> Tensor | None:
        call = self._call
        with call.suspended():
            if (sample := call.already_sent(residuals)) is not None:
                return sample
            if call.is_encoding and call.unsent_pass(residuals) is not None:
                return call.symbols(residuals)
            if self._picture and not is_picture(residuals, self._picture) and not residuals.frac().eq(0).all():
                raise ModelRefused(
                    f"its {'compress' if call.is_encoding else 'decompress'} rounds a tensor of shape "
                    f"{tuple(residuals.shape)} by itself, outside its entropy models. Send it through one of them, "
                    "as its forward must too"
                )
        return None
