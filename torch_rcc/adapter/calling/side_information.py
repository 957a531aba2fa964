"""Finding out what a model's decoder needs from its encoder, and checking that a file can carry all of it.

The check assumes nothing about the model. It encodes one picture and then a very different one, and decodes the first
from its bytes with a copy that saw neither.
"""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_rcc.adapter.calling import outline
from torch_rcc.adapter.calling.fitting import fitted_to
from torch_rcc.adapter.calling.inputs import Inputs
from torch_rcc.adapter.calling.methods import compress, decompress, parts_given, round_trip
from torch_rcc.errors import ModelRefused, RCCError, Unstorable, described
from torch_rcc.support.copies import copy_of, isolated_copy
from torch_rcc.support.generators import OwnGenerator
from torch_rcc.support.nested import fields_of, strings_in, walk, with_fields

_TOLERANCE = 1e-4  # of the picture's range: above the errors of float32, and far below one level in 255
_MOST_SMALL_VALUES = 16


def trimmed(model: nn.Module, coded: Any, unused: Collection[Any]) -> Any:
    """Return the parts of ``coded`` that a file must hold. ``unused`` parts leave a dict, and are None in a record."""
    coded = parts_given(model, coded)
    if not unused or (fields := fields_of(coded)) is None:
        return coded
    if isinstance(coded, Mapping):
        return {name: value for name, value in fields.items() if name not in unused}
    return with_fields(coded, {name: None if name in unused else value for name, value in fields.items()})


@torch.no_grad()
def unused_parts(model: nn.Module, inputs: Inputs) -> frozenset[Any]:
    """Return the names of the parts of the result of ``compress`` that a file can leave out.

    A small part is kept even if it seems unused, since another picture may need it. A large one, or a timing, is left
    out if the pictures decode alike without it. Raise ``ModelRefused`` if files would not decode correctly. ``model``
    is in ``eval()`` mode, and is not changed.
    """
    pictures = inputs.unlike_examples(model)
    model = fitted_to(model, pictures[0])
    try:
        sender = copy_of(model)
    except ModelRefused:  # then state that is changed in place still shows, since the second picture overwrites it
        sender = isolated_copy(model)
    trips = [_with_seed(round_trip, sender, x) for x in pictures]
    again = fields_of(compress(sender, pictures[0])) or {}

    def decodes(unused: Collection[Any], carry: Callable[[Any], Any] = lambda coded: coded) -> bool:
        received = (carry(trimmed(model, coded, unused)) for coded, _ in trips[::-1])
        decoded = (_decoded(model, coded) for coded in received)
        return all(are_alike(found, wanted) for found, (_, wanted) in zip(decoded, trips[::-1], strict=True))

    unused: set[Any] = set()
    for name, value in (fields_of(parts_given(model, trips[0][0])) or {}).items():
        if (
            name not in ("strings", "shape")
            and not any(strings_in(value))
            and not _is_small_and_repeatable(value, again.get(name))
        ):
            try:
                unused |= {name} if decodes({*unused, name}) else set()
            except Exception:  # a model may raise anything when a part is missing
                continue

    def through_bytes(coded: Any) -> Any:
        streams, device = outline.to_streams(coded, trips[0][0]), pictures[0].device
        return outline.from_streams(streams, np.iinfo(np.int64).max, trips[0][0], device)

    try:
        fault = None if decodes(unused, through_bytes) else "gives another picture"
    except Unstorable as error:
        raise ModelRefused(str(error)) from None
    except Exception as error:  # the user's code can raise anything
        fault = f"fails ({described(error)})"
    if fault:
        raise ModelRefused(
            f"its decompress {fault} on a copy that did not run compress, so it relies on state that compress leaves "
            "behind, on the model or in a global. Return that state from compress, and take it in decompress"
        )
    return frozenset(unused)


def _decoded(model: nn.Module, coded: Any) -> Tensor:
    return _with_seed(decompress, isolated_copy(model), coded)


def _with_seed(method: Callable[[nn.Module, Any], Any], model: nn.Module, given: Any) -> Any:
    """Call ``method`` under a fixed seed, so that a generative decoder draws the same random numbers each time."""
    with OwnGenerator(0):
        return method(model, given)


def _is_small_and_repeatable(value: Any, again: Any) -> bool:
    """Tell whether a part is small, and is the same when the picture is encoded again."""
    sizes = (int(np.prod(each.shape)) if hasattr(each, "shape") else 1 for _, each in walk(value))
    try:
        return sum(sizes) <= _MOST_SMALL_VALUES and outline.to_streams(value) == outline.to_streams(again)
    except RCCError:
        return False


def are_alike(first: Tensor, second: Tensor) -> bool:
    """Tell whether two pictures differ by no more than the errors of floating point."""
    if first.shape != second.shape:
        return False
    if not second.is_floating_point():
        return torch.equal(first.cpu().to(second.dtype), second.cpu())
    tolerance = max(_TOLERANCE, 8 * torch.finfo(second.dtype).eps) * max(1.0, float(second.nan_to_num().abs().max()))
    return torch.allclose(first.cpu().float(), second.cpu().float(), 0, tolerance, equal_nan=True)
