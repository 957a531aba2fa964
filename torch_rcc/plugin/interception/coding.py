"""What a model does to its samples while it codes, in the belief that they are whole numbers."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_rcc.calling import ModelRefused
from torch_rcc.plugin.interception.call import CodingCall
from torch_rcc.plugin.interception.precision import CASTS, name_of

ROUNDINGS = frozenset({"round", "round_"})
_CLIPS = frozenset({"clamp", "clamp_", "clip", "clip_"})
_MOST_PLANES = 4


def is_picture(x: Tensor, picture: torch.Size) -> bool:
    return x.shape[2:] == picture[2:] and x.ndim == len(picture) and x.shape[1] <= max(picture[1], _MOST_PLANES)


class CodingMode(TorchFunctionMode):
    """``picture`` is the shape of the input, where that is known."""

    def __init__(self, call: CodingCall, picture: torch.Size | None) -> None:
        super().__init__()
        self._call, self._picture = call, picture
        self._keeps_gradients = not call.wire.is_real and torch.is_grad_enabled()

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        call, name, kwargs = self._call, name_of(function), kwargs or {}
        if call.is_aside or not args:
            return function(*args, **kwargs)
        first = args[0]
        if name == "_set_grad_enabled" and self._keeps_gradients:  # the model's own no_grad
            return None
        if (name in CASTS or name in ROUNDINGS or name in ("tensor", "as_tensor")) and self._is_sample(first):
            return first if name != "type" or len(args) + len(kwargs) > 1 else function(first)
        if name == "numpy":
            return function(first.detach(), *args[1:], **kwargs)
        if name in ROUNDINGS and (sample := self._in_place_of_rounding(first)) is not None:
            return first.copy_(sample) if name.endswith("_") else sample
        if name in _CLIPS and not call.wire.is_real and self._picture and is_picture(first, self._picture):
            return first  # as in forward, so that pixels out of range keep their gradient
        return function(*args, **kwargs)

    def _is_sample(self, x: object) -> bool:
        with self._call.aside():
            return self._call.is_sample(x)

    def _in_place_of_rounding(self, residuals: Tensor) -> Tensor | None:
        call = self._call
        with call.aside():
            if (sample := call.already_sent(residuals)) is not None:
                return sample
            if call.is_encoding and call.unsent_offer(residuals) is not None:
                return call.symbols(residuals)
            if self._picture and not is_picture(residuals, self._picture) and not residuals.frac().eq(0).all():
                raise ModelRefused(
                    f"its {'compress' if call.is_encoding else 'decompress'} rounds a tensor of shape "
                    f"{tuple(residuals.shape)} by itself, outside its entropy models"
                )
        return None
