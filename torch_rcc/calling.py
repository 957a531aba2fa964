"""Calling a model that we did not write: what it takes, and how its ``compress`` feeds its ``decompress``."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_rcc.errors import RCCError
from torch_rcc.protocol import as_codec_model, stock_class_of

USUAL_MULTIPLE = 64
_SIDES = (64, 128, 256, 192, 384, 320, 512, 448)  # every multiple of 64 up to 512, the common ones first
_PLANES = (3, 1, 4)


class ModelRefused(RCCError):
    """A fault of the model that no other input would cure."""


def needed_to_decode(model: nn.Module, coded: Any) -> Any:
    """Drop from the result of ``compress`` what ``decompress`` does not take, such as timings and latents."""
    if not isinstance(coded, Mapping) or "strings" not in coded:
        return coded
    names = ("strings", "shape", *_parameters(model))
    return {name: value for name, value in coded.items() if name in names}


def decompress(model: nn.Module, coded: Any, *more: Any) -> Tensor:
    """Give ``decompress`` the result of ``compress``, and return the picture."""
    positional, named = decompress_arguments(model, coded)
    return picture_in(as_codec_model(model).decompress(*positional, *more, **named))


def decompress_arguments(model: nn.Module, coded: Any) -> tuple[list[Any], dict[str, Any]]:
    parameters, coded = _parameters(model), needed_to_decode(model, coded)
    required = [p for p in parameters.values() if p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD]
    takes_one = len(required) == 1 and "shape" not in parameters
    if isinstance(coded, dict) and "strings" in coded and not (takes_one and len(coded) > 1):
        return [coded.pop(name) for name in ("strings", "shape") if name in coded], coded
    if isinstance(coded, tuple | list) and len(coded) == len(required) > 1:
        return list(coded), {}
    return [coded], {}


def _parameters(model: nn.Module) -> dict[str, inspect.Parameter]:
    method = stock_class_of(model).decompress  # type: ignore[attr-defined]
    return dict(list(inspect.signature(method).parameters.items())[1:])


def picture_in(output: Any) -> Tensor:
    picture = output.get("x_hat") if isinstance(output, Mapping) else output
    if not isinstance(picture, Tensor):
        raise ModelRefused(
            f'it returns a {type(output).__name__} with no picture; return a tensor, or one under "x_hat"'
        )
    return picture


def strings_in(coded: Any) -> Iterator[bytes]:
    """Yield the byte strings in any nest of lists, tuples and dicts."""
    if isinstance(coded, bytes | bytearray):
        yield bytes(coded)
    elif isinstance(coded, Mapping | list | tuple):
        for part in coded.values() if isinstance(coded, Mapping) else coded:
            yield from strings_in(part)


@dataclass(frozen=True)
class Inputs:
    """What a model takes: ``(batch, planes, ...)``, with ``dimensions`` sides of ``least`` plus any ``step``s."""

    planes: int
    dimensions: int
    least: int
    step: int

    def side_for(self, length: int) -> int:
        """Return the shortest side that holds ``length``."""
        return self.least + max(0, -(-(length - self.least) // self.step)) * self.step

    def pad(self, x: Tensor) -> Tensor:
        """Repeating the edge costs far fewer bits than a black border."""
        margins = [size for side in reversed(x.shape[2:]) for size in (0, self.side_for(side) - side)]
        return F.pad(x, margins, "replicate")

    def example(self, model: nn.Module, side: int | None = None) -> Tensor:
        """Return an input with detail at every scale, which is the same every time."""
        shape = (1, self.planes, *[side or self.least] * self.dimensions)
        noise = torch.rand(shape, generator=torch.Generator().manual_seed(0))
        waves = torch.sin((noise - 0.5).cumsum(-1).cumsum(2) / 8)
        return (0.4 + 0.35 * waves + 0.2 * noise).to(next(model.parameters()))


def smallest_input(model: nn.Module, round_trip: Callable[[Tensor], Tensor]) -> Inputs:
    """Find by trial the smallest input that comes back in its own shape. Few models say what they need."""
    planes, dimensions = first_layer(model)
    errors: list[Exception] = []
    for count in dict.fromkeys((planes, *_PLANES)):
        for side in _sides(model)[: 2 if dimensions > 2 else None]:
            inputs = Inputs(count, dimensions, side, side)
            if (error := _failure(round_trip, inputs.example(model))) is None:
                return inputs
            errors += [error] * (count == planes and side <= 256)
    cause = " ".join(str(errors[-1]).split())[:200]
    raise ModelRefused(
        f"no picture with sides of up to {max(_SIDES)} comes back from its compress and decompress "
        f"({type(errors[-1]).__name__}: {cause})"
    ) from errors[-1]


@torch.no_grad()
def survey(model: nn.Module) -> Inputs:
    """Find all that ``model``, which is in ``eval()`` mode, takes."""

    def round_trip(x: Tensor) -> Tensor:
        return decompress(model, as_codec_model(model).compress(x))

    smallest = as_codec_model(model).smallest_input or smallest_input(model, round_trip)
    for step in sorted(side for side in _sides(model) if smallest.least % side == 0 or side % smallest.least == 0):
        least = max(smallest.least, step)
        odd_multiple = (least // step + 1 | 1) * step  # small sizes may work by luck, and even multiples prove nothing
        sides = {least, odd_multiple} - {smallest.least}
        if not any(_failure(round_trip, smallest.example(model, side)) for side in sorted(sides)):
            return Inputs(smallest.planes, smallest.dimensions, least, step)
    raise ModelRefused(
        f"it takes a side of {smallest.least}, and no larger multiple of {USUAL_MULTIPLE} that was tried"
    )


def _sides(model: nn.Module) -> list[int]:
    return list(dict.fromkeys((stated_multiple(model), *_SIDES)))


def stated_multiple(model: nn.Module) -> int:
    return as_codec_model(model).downsampling_factor or USUAL_MULTIPLE


def first_layer(model: nn.Module) -> tuple[int, int]:
    """Guess the planes and the dimensions of the input."""
    analysis = model._modules.get("g_a") or model
    layers = [layer for layer in analysis.modules() if isinstance(layer, nn.modules.conv._ConvNd)]
    if not layers:
        return 3, 2
    return layers[0].in_channels, len(layers[0].kernel_size)


def _failure(round_trip: Callable[[Tensor], Tensor], x: Tensor) -> Exception | None:
    try:
        shape = round_trip(x).shape
    except ModelRefused:
        raise
    except Exception as error:  # a model meets a size that it cannot take in any way at all
        return error
    return None if shape == x.shape else RCCError(f"an input of shape {tuple(x.shape)} returns as {tuple(shape)}")
