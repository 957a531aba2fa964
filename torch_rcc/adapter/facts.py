"""What is found out about a model by running it on small inputs. Each fact is found when it is first needed."""

from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_rcc.adapter import calling, size_limits
from torch_rcc.adapter.calling import Inputs, outline
from torch_rcc.adapter.calling.fitting import Example, fitted_to
from torch_rcc.adapter.calling.input_search import returned_inputs
from torch_rcc.adapter.calling.methods import round_trip
from torch_rcc.adapter.calling.protocol import is_foreign, known_inputs
from torch_rcc.adapter.calling.side_information import are_alike, trimmed, unused_parts
from torch_rcc.adapter.clamps import clamps_to_keep
from torch_rcc.adapter.forward_codec.examination import simulated_output, simulated_picture
from torch_rcc.adapter.forward_codec.unknown import Place
from torch_rcc.adapter.lengths import Lengths, lengths_by_axis
from torch_rcc.adapter.memory import Known
from torch_rcc.adapter.routes import Route
from torch_rcc.channels import configured
from torch_rcc.errors import RCCError
from torch_rcc.support.copies import isolated_copy
from torch_rcc.support.devices import a_weight_of
from torch_rcc.support.generators import OwnGenerator
from torch_rcc.support.qualities import DEFAULT_QUALITY

Fact = TypeVar("Fact")
_MOST_PADDING = 512


def _remembered(find: Callable[["ModelFacts"], Fact]) -> Callable[["ModelFacts"], Fact]:
    """Cache a method's result in ``known``. ``cached_property`` has a lock, which a forked child could inherit held."""

    @wraps(find)
    def remembered(facts: "ModelFacts") -> Fact:
        if find.__name__ not in facts.known:
            with OwnGenerator(0):
                facts.known[find.__name__] = find(facts)
        return facts.known[find.__name__]

    return remembered


class ModelFacts:
    """Finds facts about ``model``, a private copy in ``eval()`` mode, and caches them in the longer-lived ``known``."""

    def __init__(self, model: Any, route: Route, known: Known) -> None:
        self._model, self.route, self.known = model, route, known
        self._multiple = calling.stated_multiple(model)

    @property
    def device(self) -> torch.device:
        return a_weight_of(self._model).device

    def as_arguments(self, quality: float | Tensor = DEFAULT_QUALITY) -> tuple[Any, ...]:
        """Return the last positional arguments of the model's methods: the quality, if they take one."""
        return (quality,) if self.route is Route.OUR_ARCHITECTURE else ()

    @_remembered
    def smallest(self) -> Inputs:
        """Return one small input that the model takes."""
        if self.route is Route.OUR_ARCHITECTURE:
            return Inputs(3, 2, self._multiple, self._multiple)
        return known_inputs(self._model) or calling.smallest_input(self._model, self._main_output)

    @_remembered
    def signals(self) -> Inputs:
        """Return the planes and the sides, equal on every axis, of the inputs that the model gives back."""
        if self.route is Route.OUR_ARCHITECTURE:
            return self.smallest()
        return returned_inputs(self._model, self._main_output)

    def inputs(self) -> Inputs:
        """Return ``signals``, if those are pictures."""
        if not (inputs := self.signals()).are_pictures:
            raise RCCError(f"this model takes signals of {inputs.dimensions} dimensions, not pictures; use TensorCodec")
        return inputs

    @_remembered
    def lengths(self) -> dict[int, Lengths]:
        """Return the lengths that the model takes, for each axis that may have several."""
        if self.route is Route.OUR_ARCHITECTURE:
            return dict.fromkeys((2, 3), Lengths(self._multiple, self._multiple, is_kept=True))

        def trial(shape: tuple[int, ...]) -> tuple[int, ...] | None:
            try:
                return tuple(self._main_output(self.smallest().example_of(self._model, shape)).shape)
            except Exception:  # a model may raise anything on a size that it cannot take
                return None

        return lengths_by_axis(self.smallest(), trial)

    def takes(self, model: Any, x: Example) -> bool:
        """Tell whether a copy of the model, with the arguments that it has, runs on an input like ``x``."""
        try:
            simulated_output(isolated_copy(model), self.smallest().example_of(model, x.shape))
        except Exception:  # a model may raise anything on a size that it cannot take
            return False
        return True

    def _main_output(self, x: Tensor) -> Tensor:
        model = fitted_to(self._model, x)
        if self.route is Route.NONE:
            return calling.picture_in(calling.forward(model, x), x.ndim)
        return simulated_picture(model, x) if self.route.is_derived else round_trip(model, x)[1]

    def needs_check(self) -> bool:
        """Tell whether a file checks its decoded output: the model has the user's code, and decodes repeatably.

        Weights and layers may not fully describe such code. A generative decoder gives no two pictures alike.
        """
        return self._has_own_code() and (self.route.is_derived or self._is_repeatable())

    def _has_own_code(self) -> bool:
        return self.route is not Route.OUR_ARCHITECTURE and any(map(is_foreign, self._model.modules()))

    @_remembered
    def _is_repeatable(self) -> bool:
        x = self.smallest().example(self._model)
        coded, picture = round_trip(fitted_to(self._model, x), x)
        return are_alike(picture, calling.decompress(fitted_to(self._model, x), coded))

    @_remembered
    def unused_parts(self) -> frozenset[Any]:
        """Return the parts of the result of ``compress`` that a file omits. Finding them refuses an unsafe model."""
        if self.route is Route.OUR_ARCHITECTURE or self.route.is_derived:
            return frozenset()
        if not self._has_own_code():
            return frozenset(self._whole_example()) - {"strings", "shape"}
        if self.route is Route.INTERCEPTED and self._model.findings.unused_parts is not None:  # old pickles lack them
            return self._model.findings.unused_parts
        return unused_parts(self._model, self.smallest())

    @_remembered
    def forward_example(self) -> Any:
        """Return what ``forward`` returns for a small input, or None if it fails."""
        x = self.smallest().example(self._model)
        model = fitted_to(self._model, x)
        try:
            with configured(model, simulate=True):
                output = calling.forward(model, x, *self.as_arguments())
            calling.picture_in(output)
        except Exception:  # the user's code can raise anything
            return None
        return output

    @_remembered
    def kept_clamps(self) -> tuple[Place, ...]:
        """Return the clamps of ``decompress`` that ``forward`` has in effect too. Ours and CompressAI's have none."""
        return clamps_to_keep(self._model, self.smallest().example(self._model)) if self._has_own_code() else ()

    @_remembered
    def is_outlined(self) -> bool:
        """Tell whether a picture's file must store the nesting and ``shape`` of its strings."""
        if self.route is Route.OUR_ARCHITECTURE:
            return False
        if known_inputs(self._model) or self.inputs() != Inputs(3, 2, self._multiple, self._multiple):
            return True
        if not is_flat(coded := trimmed(self._model, self._blank(3, 2), self.unused_parts())):
            return True
        try:
            return _as_tuples(coded["shape"]) != self.shape_for(3 * self._multiple, 2 * self._multiple)
        except (KeyError, TypeError, ValueError, ZeroDivisionError):
            return True

    def shape_for(self, height: int, width: int) -> Any:
        """Return the ``shape`` that ``compress`` gives for a picture of this size, once that is padded."""
        rows, columns = -(-height // self._multiple), -(-width // self._multiple)
        if getattr(self._model, "downsampling_factor", None) and getattr(self._model, "latent_codec", None) is None:
            return rows, columns
        return _scaled(*self._two_shapes(), {1: 1, 2: rows, 3: columns})

    @_remembered
    def example(self) -> Any:
        """Return a result of ``compress``, which shows its records' classes and which numbers are sizes; or None."""
        try:
            return self._whole_example()
        except RCCError:  # a decoder may lack a tensor that only compress takes
            return None

    def check_sizes(self, coded: Any, height: int, width: int) -> None:
        """Raise if an outline holds a size that a tile of these sides cannot have. The model would allocate it."""
        if (limits := self._size_limits()) is None:
            fits = size_limits.largest_side(coded) <= max(height, width) + _MOST_PADDING
        else:
            inputs = self.inputs()
            fits = size_limits.are_within(
                limits, coded, *(inputs.side_for(side) / inputs.least for side in (height, width))
            )
        if not fits:
            raise outline.damaged()

    @_remembered
    def _size_limits(self) -> dict[size_limits.Place, size_limits.Limit] | None:
        if self.example() is None:
            return None
        inputs = self.inputs()
        least, longer = inputs.least, inputs.side_for(2 * inputs.least)
        blanks = [
            a_weight_of(self._model).new_full((1, inputs.planes, *sides), 0.5)
            for sides in ((least, least), (longer, least), (least, longer))
        ]
        results = (calling.compress(fitted_to(self._model, x), x) for x in blanks)
        try:
            return size_limits.limits_from(*results)
        except Exception:  # a model may raise anything on a shape that it cannot take
            return None

    @_remembered
    def _whole_example(self) -> Any:
        return calling.compress(isolated_copy(self._model), self.smallest().example(self._model), *self.as_arguments())

    @_remembered
    def _two_shapes(self) -> tuple[Any, Any]:
        """Return the ``shape`` of two small pictures, to show which of its freely nested numbers follow which side."""
        return self._blank(1, 1)["shape"], self._blank(2, 3)["shape"]

    def _blank(self, rows: int, columns: int) -> Any:
        x = a_weight_of(self._model).new_zeros(1, 3, rows * self._multiple, columns * self._multiple)
        return calling.compress(isolated_copy(self._model), x)


def is_flat(coded: Any) -> bool:
    """Tell whether a result of ``compress`` is a ``shape``, and ``strings`` with one string in each stream."""
    if not isinstance(coded, dict) or coded.keys() != {"strings", "shape"} or not isinstance(coded["strings"], list):
        return False
    return all(isinstance(each, list) and len(each) == 1 and isinstance(each[0], bytes) for each in coded["strings"])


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
