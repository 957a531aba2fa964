"""What a codec finds out about its model, by coding small pictures. Each fact is found when it is first needed."""

from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import Any, TypeVar

from torch_rcc import calling
from torch_rcc.calling import Inputs, outline
from torch_rcc.calling.arguments import fitted_to
from torch_rcc.calling.copies import private_copy
from torch_rcc.calling.inputs import a_weight_of
from torch_rcc.calling.methods import round_trip
from torch_rcc.calling.protocol import as_codec_model, is_foreign, takes_quality
from torch_rcc.calling.side_information import are_alike, trimmed, unused_parts
from torch_rcc.codec import size_limits
from torch_rcc.errors import RCCError
from torch_rcc.runtime.generators import OwnGenerator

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

    def __init__(self, model: Any, known: dict[str, Any]) -> None:
        self._model, self.known, self._interface = model, known, as_codec_model(model)
        self._multiple = calling.stated_multiple(model)

    @_remembered
    def inputs(self) -> Inputs:
        """Return the planes and sizes that the model takes. Raise if its inputs are not pictures."""
        if takes_quality(self._model):
            return Inputs(3, 2, self._multiple, self._multiple)
        inputs = calling.accepted_inputs(self._model)
        if inputs.dimensions != 2:
            raise RCCError(f"this model takes signals of {inputs.dimensions} dimensions, not pictures")
        return inputs

    def has_own_code(self) -> bool:
        """Tell whether any of the model is the user's code, which its weights and layers may not fully describe."""
        return not takes_quality(self._model) and any(map(is_foreign, self._model.modules()))

    @_remembered
    def unused_parts(self) -> frozenset[Any]:
        """Return the parts of the result of ``compress`` that a file omits. Finding them refuses an unsafe model."""
        if not self.has_own_code():
            return frozenset(self._whole_example()) - {"strings", "shape"}
        found = getattr(getattr(self._model, "findings", None), "unused_parts", None)
        if found is None and self._interface.is_derived:
            return frozenset()
        return unused_parts(self._model, self.inputs()) if found is None else found

    @_remembered
    def is_repeatable(self) -> bool:
        """Tell whether decoding gives the same picture each time. A generative decoder may not."""
        x = self._smallest().example(self._model)
        coded, picture = round_trip(fitted_to(self._model, x), x)
        return are_alike(picture, calling.decompress(fitted_to(self._model, x), coded))

    @_remembered
    def is_outlined(self) -> bool:
        """Tell whether a file must store the nesting and ``shape`` of the strings, as the decoder cannot infer them."""
        if takes_quality(self._model):
            return False
        if self._interface.smallest_input or self.inputs() != Inputs(3, 2, self._multiple, self._multiple):
            return True
        coded = trimmed(self._model, self._blank(3, 2), self.unused_parts())
        if not isinstance(coded, dict) or coded.keys() != {"strings", "shape"} or not _is_flat(coded["strings"]):
            return True
        try:
            return _as_tuples(coded["shape"]) != self.shape(3, 2)
        except (KeyError, TypeError, ValueError, ZeroDivisionError):
            return True

    def shape(self, rows: int, columns: int) -> Any:
        """Return the ``shape`` that ``compress`` gives for sides of ``rows`` and ``columns`` downsampling factors."""
        if self._interface.downsampling_factor and self._interface.latent_codec is None:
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
        results = (calling.compress(private_copy(fitted_to(self._model, x)), x) for x in blanks)
        return size_limits.limits_from(*results)

    @_remembered
    def _smallest(self) -> Inputs:
        return self._interface.smallest_input or self.inputs()

    @_remembered
    def _whole_example(self) -> Any:
        return calling.compress(private_copy(self._model), self._smallest().example(self._model))

    @_remembered
    def _two_shapes(self) -> tuple[Any, Any]:
        """Return the ``shape`` of two small pictures, to show which of its freely nested numbers follow which side."""
        return self._blank(1, 1)["shape"], self._blank(2, 3)["shape"]

    def _blank(self, rows: int, columns: int) -> Any:
        x = a_weight_of(self._model).new_zeros(1, 3, rows * self._multiple, columns * self._multiple)
        return calling.compress(private_copy(self._model), x)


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
