"""Finding by trial the layout and the sizes of the inputs that a model takes, since few models state them."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torch_rcc.adapter.calling.fitting import Example, example_of, is_map, set_arguments
from torch_rcc.adapter.calling.inputs import CONVOLUTIONS, Inputs
from torch_rcc.adapter.calling.methods import forward
from torch_rcc.adapter.calling.protocol import known_inputs, saved_inputs
from torch_rcc.errors import DecompressFailed, ModelRefused, NoInputWorks, RCCError, described
from torch_rcc.support.copies import isolated_copy
from torch_rcc.support.nested import tensors_in
from torch_rcc.support.torch_internals import child_table

USUAL_MULTIPLE = 64
_SIDES = (64, 128, 256, 192, 384, 320, 512, 448)  # every multiple of 64 up to 512, the common ones first
_SMALL_SIDES = (8, 16, 32)  # features and volumes are often no larger
_FIXED_SIDES = (32, 28, 224)  # of the usual classifiers, which may take no other
_SAFEST_SIDE = 256  # nearly every model takes it, so an error there is seldom about the size
_PLANES = (3, 1, 4)
_LONGEST_FRAME, _MOST_GUESSED_VALUES = 1 << 16, 1 << 22

Trial = Callable[[Tensor], Tensor]  # runs the model, and returns its main output


def smallest_input(model: nn.Module, trial: Trial) -> Inputs:
    """Find a small input on which ``trial`` runs, and if possible one that it returns in the same shape.

    Raise ``ModelRefused`` if it runs on none.
    """
    errors: dict[Inputs, Exception] = {}
    if saved := saved_inputs(model):
        with suppress(Exception):  # then the search finds another, or the cause
            trial(saved.example(model))
            return saved
    working, example, first_planes = None, example_of(model), first_layer(model)[0]
    most_values = max(_MOST_GUESSED_VALUES, example.size if example else 0)
    for number, layout in enumerate(_layouts(model)):
        errors_before = len(errors)
        for place, side in enumerate(_sides_for(model, layout)):
            inputs = replace(layout, least=side, step=side)
            if place and math.prod(inputs.shape()) > most_values:
                continue
            try:
                shape = trial(inputs.example(model)).shape
            except ModelRefused:
                raise
            except Exception as error:  # a model may raise anything on a size that it cannot take
                errors[inputs] = error
            else:
                if shape == inputs.shape():
                    return inputs
                working = working or inputs
                if not _fits(shape, layout):  # so no other size comes back either
                    break
            is_likeliest = number == 0 or (not example and layout.planes == first_planes)
            is_about_size = is_likeliest and len({str(each) for each in [*errors.values()][errors_before:]}) != 1
            if side == _SAFEST_SIDE and not is_about_size:
                break
        if working and example:
            break
    if working:
        return working
    if decoding := [error for error in errors.values() if isinstance(error, DecompressFailed)]:
        raise ModelRefused(str(decoding[-1])) from decoding[-1].__cause__
    if example:
        inputs = next(each for each in errors if each.shape() == example.shape)
        advice = "Check that input's shape, and that any further inputs have the shapes that go with it"
    else:
        inputs = min(errors, key=lambda each: (each.planes != first_planes, each.least != _SAFEST_SIDE))
        advice = "Give convert a real input as example=, and any further inputs as arguments=; or use TensorCodec"
    raise NoInputWorks(
        f"it runs on no input that was tried. {advice}. On the shape {inputs.shape()} the cause is "
        f"{described(errors[inputs])}"
    ) from errors[inputs]


@torch.no_grad()
def example_for_maps(model: nn.Module, arguments: Mapping[str, Any]) -> Tensor | None:
    """Return an input that goes with ``arguments`` as they are, if their largest map has the size of a latent."""
    planes, dimensions = first_layer(model)
    maps = [value for value in tensors_in(dict(arguments)) if is_map(value, dimensions + 2)]
    if not maps:
        return None
    batch, _, *sides = max(maps, key=lambda value: value.shape[2:].numel()).shape
    for factor in (1, 2, 4, 8, 16, 32, 64):
        shape = (batch, planes, *(factor * side for side in sides))
        if math.prod(shape) <= 2 * _MOST_GUESSED_VALUES:
            x, copy = Inputs(planes, dimensions, 1, 1).example_of(model, shape), isolated_copy(model).eval()
            set_arguments(copy, arguments, Example.like(x))
            with suppress(Exception):  # a model may raise anything on a size that it cannot take
                forward(copy, x)
                return x
    return None


def _fits(shape: Sequence[int], inputs: Inputs) -> bool:
    """Tell whether ``shape`` has the layout of ``inputs``, with any sides."""
    layout = inputs.layout
    return len(shape) == len(layout) and all(own in (None, other) for own, other in zip(layout, shape, strict=True))


def _layouts(model: nn.Module) -> Iterator[Inputs]:
    """Yield the likely layouts of an input: those of the model's example, if it has one, and those of its layers."""
    planes, dimensions = first_layer(model)
    first = next(iter(_analysis_layers(model)), None)
    # A first layer of many planes mostly follows a fold of the picture, and a trial with so many is slow.
    counts = (*_PLANES, planes) if planes > max(_PLANES) else (planes, *_PLANES)
    guesses: list[tuple[int | None, ...]] = [(1, count, *[None] * dimensions) for count in counts]
    if isinstance(first, nn.Linear):
        guesses += [(1, first.in_features), (1, None, first.in_features)]
    guesses.append((1, None))
    dtype = None
    if example := example_of(model):
        shape, dtype = example
        free = [None] * len(shape)
        own = [(1, *shape[1:fixed], *free[fixed:]) for fixed in (2, 3, 1) if fixed < len(shape)]
        if len(shape) > 2:  # the features come last
            own.insert(0 if isinstance(first, nn.Linear) else 1, (1, *free[2:], shape[-1]))
        same_axes = [each for each in guesses if len(each) == len(shape)]
        guesses = [*(each for each in own if each.count(None) <= 3), *same_axes, (1, *shape[1:]), shape, *guesses]
    for layout in dict.fromkeys(guesses):
        sides = layout.count(None)
        is_usual = sides and layout[0] == 1 and layout[2:] == (None,) * sides
        yield Inputs(layout[1] if is_usual else 1, sides, 0, 0, None if is_usual else layout, dtype)  # type: ignore[arg-type]


def _sides_for(model: nn.Module, layout: Inputs) -> list[int]:
    if layout.dimensions == 0:
        return [1]
    sides = _usual_sides(model)[: 2 if layout.dimensions > 2 else None]
    if layout.dimensions == 1:  # a signal may be cut into frames of any length
        layers = _analysis_layers(model)
        strides = [each.stride[0] for each in layers if isinstance(each, CONVOLUTIONS) and not each.transposed]
        frames = [math.prod(strides), *(each.in_features for each in layers[:1] if isinstance(each, nn.Linear))]
        sides[1:1] = [2 * frame for frame in frames if frame <= _LONGEST_FRAME and USUAL_MULTIPLE % frame]
    elif example_of(model):
        sides[:0] = _SMALL_SIDES
    elif layout.dimensions == 2:
        sides += _FIXED_SIDES
    return list(dict.fromkeys(sides))


@torch.no_grad()
def returned_inputs(model: nn.Module, trial: Trial) -> Inputs:
    """Find all the inputs with equal sides that ``trial`` returns in the same shape, or raise ``ModelRefused``."""
    smallest = known_inputs(model) or smallest_input(model, trial)
    if smallest.template is not None or smallest.dtype is not None:
        raise ModelRefused(f"it takes tensors of shapes such as {smallest.shape()}; use TensorCodec")
    for step in sorted(each for each in _usual_sides(model) if 0 in (smallest.least % each, each % smallest.least)):
        least = max(smallest.least, step)
        odd_multiple = (least // step + 1 | 1) * step  # small sizes may work by luck, and even multiples prove nothing
        failures = (
            _failure(trial, smallest.example(model, side)) for side in (least, odd_multiple) if side != smallest.least
        )
        if not any(failures):
            return Inputs(smallest.planes, smallest.dimensions, least, step)
    if failure := _failure(trial, smallest.example(model)):
        raise ModelRefused(f"no picture comes back from it: {described(failure)}; TensorCodec takes any output")
    raise ModelRefused(
        f"it takes a side of {smallest.least}, and no larger multiple of {USUAL_MULTIPLE} that was tried; a codec for "
        "whole pictures must not depend on their size"
    )


def _usual_sides(model: nn.Module) -> list[int]:
    return list(dict.fromkeys((stated_multiple(model), *_SIDES)))


def stated_multiple(model: nn.Module) -> int:
    """Return the model's ``downsampling_factor``, or the usual multiple if it states none."""
    return getattr(model, "downsampling_factor", None) or USUAL_MULTIPLE


def first_layer(model: nn.Module) -> tuple[int, int]:
    """Guess the input's numbers of planes and of dimensions from the model's first convolution."""
    layers = [layer for layer in _analysis_layers(model) if isinstance(layer, CONVOLUTIONS)]
    if not layers:
        return (model.channels if hasattr(model, "quantiles") else 3), 2  # type: ignore[return-value]
    return layers[0].in_channels, len(layers[0].kernel_size)


def _analysis_layers(model: nn.Module) -> list[Any]:
    candidates = child_table(model).get("g_a"), child_table(model).get("encoder"), model
    analysis = next(each for each in candidates if each is not None)
    return [layer for layer in analysis.modules() if isinstance(layer, (nn.Linear, *CONVOLUTIONS))]


def _failure(trial: Trial, x: Tensor) -> Exception | None:
    try:
        shape = trial(x).shape
    except ModelRefused:
        raise
    except Exception as error:  # a model may raise anything on a size that it cannot take
        return error
    return None if shape == x.shape else RCCError(f"an input of shape {tuple(x.shape)} returns as {tuple(shape)}")
