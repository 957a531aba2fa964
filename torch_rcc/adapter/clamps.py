"""Leaving out the clamps that a model's ``decompress`` has and its ``forward`` has not.

Most ``decompress`` methods end by clamping to a picture's range, and ``TensorCodec`` returns what ``forward`` does.
Whether a clamp is one of those is found by trial: it is left out unless that takes the output away from ``forward``'s.
"""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_rcc.adapter import calling
from torch_rcc.adapter.calling.fitting import fitted_to
from torch_rcc.adapter.calling.methods import whole_output
from torch_rcc.adapter.calling.precision import CLAMPS, name_of
from torch_rcc.adapter.calling.released_rules import RULES, Rules, note_difference
from torch_rcc.adapter.forward_codec.examination import simulated_output
from torch_rcc.adapter.forward_codec.unknown import Place, place_in_model
from torch_rcc.channels.layer import CodingLayer

_RANGES = ((0, 1), (-1, 1), (0, 255))
_FAR = 1000  # beyond all of those ranges


class SkippedClamps(TorchFunctionMode):
    """A context that skips clamps to a picture's range, of tensors like an input of ``shape``, but for the ``kept``.

    Attributes:
        places: Those of all such clamps so far.
    """

    def __init__(self, shape: Sequence[int], kept: Collection[Place] = ()) -> None:
        super().__init__()
        self._shape, self._kept = tuple(shape), kept
        self.places: list[Place] = []

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if name_of(function) in CLAMPS and args and self._is_like_input(args[0]):
            bounds = (*args[1:], *(kwargs[name] for name in ("min", "max") if name in kwargs))
            if not any(isinstance(bound, Tensor) for bound in bounds) and bounds in _RANGES:
                self.places.append(place_in_model())
                if self.places[-1] not in self._kept:
                    return args[0]
                if RULES.get() is not Rules.CURRENT and self.places[-1] == list(self._kept)[-1]:
                    return args[0]
                note_difference("clamp")
        return function(*args, **kwargs)

    def _is_like_input(self, x: Tensor) -> bool:
        if x.ndim != len(self._shape) or x.shape[1:2] != self._shape[1:2]:
            return False
        return all(own >= other for own, other in zip(x.shape[2:], self._shape[2:], strict=True))  # it may be padded


def clamps_to_keep(model: nn.Module, x: Tensor) -> tuple[Place, ...]:
    """Return the clamps of ``decompress`` without which its output is further from that of ``forward``, in order."""
    with SkippedClamps(x.shape) as seen:
        whole_output(fitted_to(model, x), calling.compress(fitted_to(model, x), x))
    if not seen.places:
        return ()
    distances = []
    for prepare in (_with_wide_input, _with_far_last_layer):
        with suppress(Exception):  # a model may raise anything on such values
            distance = _distance_from_forward(*prepare(fitted_to(model, x), x))
            distance(())
            distances.append(distance)
    kept = tuple(dict.fromkeys(seen.places))
    least = sum(distance(kept) for distance in distances)
    for place in reversed(kept):
        fewer = tuple(each for each in kept if each != place)
        if (total := sum(distance(fewer) for distance in distances)) <= least:
            kept, least = fewer, total
    return kept


def _with_wide_input(model: nn.Module, x: Tensor) -> tuple[nn.Module, Tensor]:
    """Take a trained model's output out of range, by its input."""
    return model, 16 * x - 8


def _with_far_last_layer(model: nn.Module, x: Tensor) -> tuple[nn.Module, Tensor]:
    """Take any model's output out of range, by replacing that of the last layer with weights that ``forward`` runs."""
    order: list[str] = []
    watched = fitted_to(model, x)
    for name, layer in watched.named_modules():
        is_entropy_model = isinstance(layer, CodingLayer) or hasattr(layer, "entropy_coder")
        if name and not is_entropy_model and next(layer.parameters(recurse=False), None) is not None:
            layer.register_forward_hook(lambda *_, name=name: order.append(name))
    simulated_output(watched, x)

    def far(layer: nn.Module, inputs: Any, output: Tensor) -> Tensor:
        return torch.linspace(-_FAR, _FAR, output.numel()).view(output.shape).to(output)

    model.get_submodule(order[-1]).register_forward_hook(far)
    return model, x


def _distance_from_forward(model: nn.Module, x: Tensor) -> Callable[[Collection[Place]], float]:
    """Return a function that tells how far ``decompress`` is from ``forward``, if it keeps these clamps."""
    wanted = calling.picture_in(simulated_output(fitted_to(model, x), x), x.ndim)
    coded = calling.compress(fitted_to(model, x), x)

    def distance(kept: Collection[Place]) -> float:
        with SkippedClamps(x.shape, kept):
            found = calling.picture_in(whole_output(fitted_to(model, x), coded), x.ndim)
        return float((found - wanted).nan_to_num(0, 0, 0).abs().mean())

    return distance


def clamped_alike(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Return both pictures clamped to a usual range, if one of them shows by its values that it was clamped to that."""
    for low, high in _RANGES:
        for picture in (first, second):
            least, most = picture.min(), picture.max()
            if low <= least and most <= high and (least == low or most == high):
                return first.clamp(low, high), second.clamp(low, high)
    return first, second
