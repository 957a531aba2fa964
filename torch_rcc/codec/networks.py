"""Running any model with CompressAI's interface on one tile of any size."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from torch_rcc import calling
from torch_rcc.calling import Inputs
from torch_rcc.codec import outline
from torch_rcc.codec.fingerprint import fingerprint as fingerprint
from torch_rcc.errors import RCCError, is_out_of_memory
from torch_rcc.pictures.picture import Pixels
from torch_rcc.protocol import as_codec_model, has_coding_methods

_MOST_PADDING = 512


class Network:
    """A model's result travels *plain* if the decoder can work out its nesting and its ``shape``; else outlined."""

    def __init__(self, model: nn.Module) -> None:
        if not has_coding_methods(model):
            raise RCCError(f"{type(model).__name__} is not a model with compress and decompress methods")
        self.model: Any = model
        self.offers = as_codec_model(model)
        self.qualities, self._multiple = self.offers.qualities, calling.stated_multiple(model)

    @cached_property
    def inputs(self) -> Inputs:
        if self.qualities:
            return Inputs(3, 2, self._multiple, self._multiple)
        try:
            inputs = calling.survey(self.model)
        except calling.ModelRefused as error:
            raise RCCError(f"{type(self.model).__name__} cannot code pictures: {error}") from error.__cause__
        if inputs.dimensions != 2:
            raise RCCError(f"this model takes signals of {inputs.dimensions} dimensions, not pictures")
        return inputs

    @cached_property
    def is_outlined(self) -> bool:
        if self.qualities:
            return False
        if self.offers.smallest_input or self.inputs != Inputs(3, 2, self._multiple, self._multiple):
            return True
        coded = calling.needed_to_decode(self.model, self._blank(3, 2))
        if not isinstance(coded, dict) or coded.keys() != {"strings", "shape"} or not _is_flat(coded["strings"]):
            return True
        try:
            return _as_tuples(coded["shape"]) != self._shape(3, 2)
        except (KeyError, TypeError, ValueError, ZeroDivisionError):
            return True

    def compress(self, pixels: Pixels, quality: float) -> list[bytes]:
        """``pixels`` has the model's planes."""
        with _blaming(f"the model fails on a picture of {pixels.shape[1]} x {pixels.shape[0]}"):
            coded = self.model.compress(self.padded(pixels), *self._rate(quality))
        if self.is_outlined:
            return outline.to_streams(calling.needed_to_decode(self.model, coded))
        return [stream[0] for stream in coded["strings"]]

    def decompress(self, streams: list[bytes], height: int, width: int, quality: float, is_outlined: bool) -> Tensor:
        """Return float32 levels from 0 to 255, of shape ``(height, width, planes)``."""
        with _blaming(f"the file's {len(streams)} streams do not fit the model"):
            if is_outlined:
                coded = outline.from_streams(streams, (height + _MOST_PADDING) * (width + _MOST_PADDING) // 16)
            else:
                shape = self._shape(-(-height // self._multiple), -(-width // self._multiple))
                coded = {"strings": [[stream] for stream in streams], "shape": shape}
            return _levels(calling.decompress(self.model, coded, *self._rate(quality)), height, width)

    def forward(self, pixels: Pixels, quality: float) -> tuple[float, Tensor]:
        """Return the bits by the likelihoods, and the levels as ``decompress`` does."""
        output = self.run(self.padded(pixels), quality)
        bits = -sum(float(part.cpu().double().log2().sum()) for part in output["likelihoods"].values())
        return bits, _levels(output["x_hat"], *pixels.shape[:2])

    def run(self, x: Tensor, quality: float) -> dict[str, Any]:
        return self.model(x, *self._rate(quality))

    def _rate(self, quality: float) -> tuple[float, ...]:
        return (quality,) if self.qualities else ()

    def padded(self, pixels: Pixels) -> Tensor:
        return self.inputs.pad(torch.tensor(pixels).permute(2, 0, 1)[None] / 255).to(next(self.model.parameters()))

    def _shape(self, rows: int, columns: int) -> Any:
        """Return the ``shape`` that ``compress`` gave, for a picture of so many multiples."""
        if self.offers.downsampling_factor and self.offers.latent_codec is None:
            return rows, columns
        return _scaled(*self._probed_shapes, {1: 1, 2: rows, 3: columns})

    @cached_property
    def _probed_shapes(self) -> tuple[Any, Any]:
        """Latent codecs nest their shapes freely. Two small pictures show which numbers follow which side."""
        return self._blank(1, 1)["shape"], self._blank(2, 3)["shape"]

    def _blank(self, rows: int, columns: int) -> Any:
        x = next(self.model.parameters()).new_zeros(1, 3, rows * self._multiple, columns * self._multiple)
        return self.model.compress(x, *self._rate(1))


@contextmanager
def _blaming(cause: str) -> Iterator[None]:
    """Models that we did not write meet a wrong count or size in all of these ways."""
    try:
        yield
    except RCCError:
        raise
    except (AssertionError, ValueError, LookupError, TypeError, RuntimeError, AttributeError, StopIteration) as error:
        if is_out_of_memory(error):
            raise MemoryError(str(error)) from error
        raise RCCError(f"{cause} ({error!r})") from error


def _is_flat(strings: Any) -> bool:
    return isinstance(strings, list) and all(
        isinstance(stream, list) and len(stream) == 1 and isinstance(stream[0], bytes) for stream in strings
    )


def _as_tuples(shape: Any) -> Any:
    if isinstance(shape, Mapping):
        return {key: _as_tuples(value) for key, value in shape.items()}
    return tuple(map(_as_tuples, shape)) if isinstance(shape, list | tuple) else shape


def _scaled(small: Any, large: Any, factors: dict[int, int]) -> Any:
    if isinstance(small, dict):
        return {key: _scaled(small[key], large[key], factors) for key in small}
    if isinstance(small, Sequence) and not isinstance(small, str):
        return tuple(_scaled(*pair, factors) for pair in zip(small, large, strict=True))
    return small * factors[large // small]


def _levels(x_hat: Tensor, height: int, width: int) -> Tensor:
    levels = x_hat[0, :, :height, :width].permute(1, 2, 0).cpu().float().clamp(0, 1) * 255
    if levels.shape[:2] != (height, width):
        raise RCCError(f"the model returns {x_hat.shape[3]} x {x_hat.shape[2]} for a picture of {width} x {height}")
    if levels.sum().isnan():
        raise RCCError("the model's output holds NaN, so there is no picture")
    return levels
