"""Coding several inputs in one call of a model, so that each still gets a result that decodes alone.

That needs a model whose batch items do not touch each other, which nothing promises: it may normalise over the batch,
or write one string for all of it. So a model of the user's is tried first. One item stays while its neighbour is
exchanged, and nothing about the first may change by a single bit.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_rcc.adapter.calling.fitting import fitted_to, has_tensors
from torch_rcc.adapter.calling.side_information import are_alike
from torch_rcc.adapter.replay import PassLog
from torch_rcc.channels.layer import coding_layers
from torch_rcc.support.nested import fields_of, strings_in, tensors_in, walk, with_fields


def _is_stream(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(each, bytes) for each in value)


def _with_streams(results: Sequence[Any], change: Callable[[Sequence[list[bytes]]], list[bytes]]) -> Any:
    """Return the first of these results of ``compress``, with ``change`` of all their streams in each place."""
    first = results[0]
    if _is_stream(first):
        return change(results)
    if fields_of(first) is None and not isinstance(first, list | tuple):
        return first
    parts = [fields_of(each) or dict(enumerate(each)) for each in results]
    return with_fields(first, {key: _with_streams([each[key] for each in parts], change) for key in parts[0]})


def split_result(coded: Any, count: int) -> list[Any]:
    """Return, for each of ``count`` batch items, the result of ``compress`` that it would have had alone."""

    def string_of(item: int) -> Callable[[Sequence[list[bytes]]], list[bytes]]:
        def pick(streams: Sequence[list[bytes]]) -> list[bytes]:
            if len(streams[0]) != count:
                raise ValueError("a stream does not have one string for each item")
            return [streams[0][item]]

        return pick

    return [_with_streams([coded], string_of(item)) for item in range(count)]


def joined_results(results: Sequence[Any]) -> Any:
    """Undo ``split_result``. The results must differ only in their strings."""
    if any(_apart_from_strings(each) != _apart_from_strings(results[0]) for each in results[1:]):
        raise ValueError("the items differ in more than their strings")
    return _with_streams(results, lambda streams: [string for stream in streams for string in stream])


def _apart_from_strings(coded: Any) -> list[Any]:
    return [(path, item if isinstance(item, int | float | str) else type(item)) for path, item in walk(coded)]


def keeps_items_apart(
    model: nn.Module, examples: list[Tensor], compress: Callable[[Any, Tensor], Any], decompress: Callable[..., Any]
) -> bool:
    """Tell whether a batch's items are coded as if each were alone. Both functions take a copy of ``model`` first."""
    dark, bright = examples

    def coded(*items: Tensor) -> tuple[list[Any], list[Tensor]]:
        """Return each item's result, and the tensors of the whole batch that were sent or decoded."""
        x = torch.cat(items)
        log = PassLog(copy := fitted_to(model, x))
        for layer in coding_layers(copy):
            layer.parts = [0] * len(items)
        results = split_result(compress(copy, x), len(items))
        sent = [each for logged in log.sent for each in logged.inputs if each is not None]
        return results, [*sent, *decoded(results)]

    def decoded(results: list[Any]) -> list[Tensor]:
        return list(tensors_in(decompress(fitted_to(model, torch.cat([dark] * len(results))), joined_results(results))))

    try:
        results, tensors = coded(dark, bright)
        if has_tensors(results) or _apart_from_strings(coded(dark)[0][0]) != _apart_from_strings(results[0]):
            return False
        for item, (others, other_tensors) in enumerate([coded(dark, dark), coded(bright, bright)]):
            pairs = zip(tensors, other_tensors, strict=True)
            is_same = all(len(own) == 2 and torch.equal(own[item], other[item]) for own, other in pairs)
            if not is_same or [*strings_in(results[item])] != [*strings_in(others[item])]:
                return False
            alone = decoded([results[item]])
            if not all(
                are_alike(whole[item:][:1], own) for whole, own in zip(tensors[-len(alone) :], alone, strict=True)
            ):
                return False
    except Exception:  # many a compress takes one item alone, and may raise anything
        return False
    return True
