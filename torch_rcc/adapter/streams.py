"""Storing the result of a model's ``compress`` as the *streams* of a file, which are plain byte strings.

Usually it is CompressAI's ``strings`` and ``shape``, and those strings are the streams. Any other result starts with
an *outline* of its nesting and its numbers.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torch_rcc.adapter.calling import outline
from torch_rcc.adapter.facts import ModelFacts, is_flat
from torch_rcc.adapter.size_limits import largest_volume
from torch_rcc.errors import RCCError

_MOST_LATENTS_PER_VALUE = 64


class Streams(NamedTuple):
    """The streams of one input, and whether the first is the outline of all that ``compress`` returned."""

    parts: list[bytes]
    is_outlined: bool


def picture_streams(coded: Any, facts: ModelFacts, height: int, width: int) -> Streams:
    """Return the streams of a tile. Without an outline, the decoder works out their ``shape``."""
    if not facts.is_outlined():
        if more := coded.keys() - {"strings", "shape"}:
            raise RCCError(f"the model's compress returns {min(more)} for some pictures only; return it for all")
        return Streams([stream[0] for stream in coded["strings"]], is_outlined=False)
    streams = Streams(outline.to_streams(coded, facts.example()), is_outlined=True)
    try:
        from_picture_streams(streams, facts, height, width)
    except RCCError:
        raise _too_large() from None
    return streams


def from_picture_streams(streams: Streams, facts: ModelFacts, height: int, width: int) -> Any:
    if not streams.is_outlined:
        return {"strings": [[part] for part in streams.parts], "shape": facts.shape_for(height, width)}
    coded = outline.from_streams(streams.parts, outline.most_values(height * width), facts.example(), facts.device)
    facts.check_sizes(coded, height, width)
    return coded


def tensor_streams(coded: Any, facts: ModelFacts, size: int) -> Streams:
    """Return the streams of an input of ``size`` values. Without an outline, the first holds any ``shape``."""
    if not is_flat(coded):
        streams = Streams(outline.to_streams(coded, facts.example()), is_outlined=True)
    elif facts.route.is_derived:
        streams = Streams([stream[0] for stream in coded["strings"]], is_outlined=False)
    else:
        shape = outline.to_streams(coded["shape"])[0]
        streams = Streams([shape, *(stream[0] for stream in coded["strings"])], is_outlined=False)
    try:
        from_tensor_streams(streams, facts, size)
    except RCCError:
        raise _too_large() from None
    return streams


def from_tensor_streams(streams: Streams, facts: ModelFacts, size: int) -> Any:
    most_values = outline.most_values(size)
    if streams.is_outlined:
        coded = outline.from_streams(streams.parts, most_values, facts.example(), facts.device)
    elif facts.route.is_derived:
        coded = {"strings": [[part] for part in streams.parts]}
    else:
        shape = outline.from_streams(streams.parts[:1], most_values)
        coded = {"strings": [[part] for part in streams.parts[1:]], "shape": shape}
    if isinstance(coded, Mapping) and largest_volume(coded.get("shape")) > _MOST_LATENTS_PER_VALUE * most_values:
        raise outline.damaged()
    return coded


def arguments_in(parts: Sequence[bytes], size: int) -> dict[str, Any]:
    """Return the tensors that a derived encoder was given, with zeros for those whose shapes alone it stored."""
    most_values = outline.most_values(size)
    coded = outline.from_streams(list(parts), most_values)
    try:
        layouts = coded.get("unknown", {})
        if largest_volume([shape for shape, _ in layouts.values()]) > _MOST_LATENTS_PER_VALUE * most_values:
            raise outline.damaged()
        zeros = {name: like.new_zeros(()).expand(shape) for name, (shape, like) in layouts.items()}
        return {**coded.get("known", {}), **zeros}
    except (AttributeError, TypeError, ValueError, RuntimeError):
        raise outline.damaged() from None


def _too_large() -> RCCError:
    return RCCError("the model's compress returns more side information than a file may hold")
