"""Padding a model's further inputs as its main input is padded, and cropping its outputs again."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from torch import Tensor

from torch_rcc.adapter import Arguments, Example, RunningModel, padded_to, paired_axes
from torch_rcc.codecs.arguments import Given, divisor_of
from torch_rcc.codecs.tensor.message import Message
from torch_rcc.support.nested import mapped, tensors_in

Crops = Mapping[Any, Sequence[int]]  # the shape without its padding, by the padded shape
_LARGEST_CHROMA_DIVISOR = 4


def padded_values(running: RunningModel, given: Given, shape: tuple[int, ...], padded: Example) -> Arguments:
    """Return the given values, with each axis that follows one of the input padded in proportion to it."""

    def pad(value: Tensor, largest_divisor: float) -> Tensor:
        lengths = list(value.shape)
        for own, axis in paired_axes(value, shape).items():
            divisor = divisor_of(lengths[own], shape[axis])
            if 0 < divisor <= largest_divisor and padded.shape[axis] != shape[axis]:
                lengths[own] = -(-padded.shape[axis] // divisor)
        return padded_to(value, lengths)

    return given.fitted(running, partial(pad, largest_divisor=1), partial(pad, largest_divisor=max(shape)), padded)


def crops_of(padded: Arguments, message: Message) -> Crops:
    """Return the shapes that inputs such as chroma had before padding. A decoder knows only their ``padded`` ones."""
    crops = {}
    for value in tensors_in(padded):
        if value.ndim == len(message.shape):
            lengths = list(value.shape)
            for axis in _padded_axes(message):
                divisor = divisor_of(lengths[axis], message.padded_shape[axis])
                if 0 < divisor <= _LARGEST_CHROMA_DIVISOR:
                    lengths[axis] = -(-message.shape[axis] // divisor)
            crops[value.shape] = lengths
    return crops


def cropped(output: Any, message: Message, crops: Crops | None = None) -> Any:
    """Crop the padding off every tensor that has the padded input's lengths, or one of the shapes in ``crops``."""
    axes = _padded_axes(message)

    def crop(item: Tensor) -> Tensor:
        if item.ndim != len(message.shape):
            return item
        is_like_input = all(item.shape[axis] == message.padded_shape[axis] for axis in axes)
        lengths = message.shape if is_like_input else (crops or {}).get(item.shape, item.shape)
        for axis in axes:
            item = item.narrow(axis, 0, lengths[axis]).contiguous()
        return item

    return mapped(crop, output)


def _padded_axes(message: Message) -> list[int]:
    return [axis for axis, length in enumerate(message.shape) if length != message.padded_shape[axis]]
