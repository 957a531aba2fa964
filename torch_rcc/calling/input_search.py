"""Finding by trial the planes, dimensions and sizes of the inputs that a model takes, since few models state them."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torch_rcc.calling.arguments import fitted_to
from torch_rcc.calling.inputs import CONVOLUTIONS, Inputs
from torch_rcc.calling.methods import round_trip as own_round_trip
from torch_rcc.calling.protocol import as_codec_model
from torch_rcc.errors import ModelRefused, RCCError
from torch_rcc.errors.causes import described
from torch_rcc.runtime.torch_internals import child_table

USUAL_MULTIPLE = 64
_SIDES = (64, 128, 256, 192, 384, 320, 512, 448)  # every multiple of 64 up to 512, the common ones first
_SAFEST_SIDE = 256  # nearly every model takes it, so an error there is seldom about the size
_PLANES = (3, 1, 4)


def smallest_input(model: nn.Module, round_trip: Callable[[Tensor], Tensor]) -> Inputs:
    """Find by trial the smallest input that ``round_trip`` returns in the same shape, or raise ``ModelRefused``."""
    planes, dimensions = first_layer(model)
    errors: dict[int, Exception] = {}
    for count in dict.fromkeys((planes, *_PLANES)):
        for side in _sides(model)[: 2 if dimensions > 2 else None]:
            inputs = Inputs(count, dimensions, side, side)
            if (error := _failure(round_trip, inputs.example(model))) is None:
                return inputs
            errors.setdefault(side, error)
            if side == _SAFEST_SIDE and (count != planes or len({str(each) for each in errors.values()}) == 1):
                break  # the size is not the cause
    error = errors.get(_SAFEST_SIDE, next(iter(errors.values())))
    sizes = (
        "" if len({str(each) for each in errors.values()}) == 1 else f"; no side of up to {max(errors)} works either"
    )
    raise ModelRefused(f"no picture comes back from it: {described(error)}{sizes}") from error


@torch.no_grad()
def accepted_inputs(model: nn.Module) -> Inputs:
    """Find by trial all the input shapes that ``model`` takes. It must be in ``eval()`` mode."""

    def round_trip(x: Tensor) -> Tensor:
        return own_round_trip(fitted_to(model, x), x)[1]

    smallest = as_codec_model(model).smallest_input or smallest_input(model, round_trip)
    for step in sorted(side for side in _sides(model) if smallest.least % side == 0 or side % smallest.least == 0):
        least = max(smallest.least, step)
        odd_multiple = (least // step + 1 | 1) * step  # small sizes may work by luck, and even multiples prove nothing
        sides = {least, odd_multiple} - {smallest.least}
        if not any(_failure(round_trip, smallest.example(model, side)) for side in sorted(sides)):
            return Inputs(smallest.planes, smallest.dimensions, least, step)
    raise ModelRefused(
        f"it takes a side of {smallest.least}, and no larger multiple of {USUAL_MULTIPLE} that was tried; a codec for "
        "whole pictures must not depend on their size"
    )


def _sides(model: nn.Module) -> list[int]:
    return list(dict.fromkeys((stated_multiple(model), *_SIDES)))


def stated_multiple(model: nn.Module) -> int:
    """Return the model's ``downsampling_factor``, or the usual multiple if it states none."""
    return as_codec_model(model).downsampling_factor or USUAL_MULTIPLE


def first_layer(model: nn.Module) -> tuple[int, int]:
    """Guess the input's numbers of planes and of dimensions from the model's first convolution."""
    analysis = child_table(model).get("g_a") or child_table(model).get("encoder") or model
    layers = [layer for layer in analysis.modules() if isinstance(layer, CONVOLUTIONS)]
    if not layers:
        return 3, 2
    return layers[0].in_channels, len(layers[0].kernel_size)


def _failure(round_trip: Callable[[Tensor], Tensor], x: Tensor) -> Exception | None:
    try:
        shape = round_trip(x).shape
    except ModelRefused:
        raise
    except Exception as error:  # a model may raise anything on a size that it cannot take
        return error
    return None if shape == x.shape else RCCError(f"an input of shape {tuple(x.shape)} returns as {tuple(shape)}")
