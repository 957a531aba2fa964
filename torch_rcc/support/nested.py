"""Reading and rebuilding nested values, such as what a model takes and returns.

A *record* has parts with names: it is a dict, a named tuple, a dataclass or a namespace. Records, lists and tuples may
be nested in any way. ``walk`` visits every item in them, and ``replaced`` makes a copy with other items.
"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

Keys = tuple[Any, ...]  # the names and positions that lead to an item
_LONGEST_ARGUMENT_LIST = 256  # a longer list that starts with a number is data, and is not searched for tensors


def fields_of(value: Any) -> dict[Any, Any] | None:
    """Return the parts of a record by name, or None if ``value`` is no record."""
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return dict(zip(value._fields, value, strict=True))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return dict(vars(value)) if isinstance(value, SimpleNamespace) else None


def with_fields(example: Any, fields: Mapping[Any, Any]) -> Any:
    """Return a record, list or tuple of the class of ``example``, with these parts. Any mapping becomes a dict."""
    kind: Any = type(example)
    if isinstance(example, Mapping):
        return dict(fields)
    if isinstance(example, tuple) and hasattr(example, "_fields"):
        return tuple.__new__(kind, fields.values())
    if isinstance(example, list | tuple):
        return kind(list(fields.values()))
    record = kind.__new__(kind)
    for name, value in fields.items():
        object.__setattr__(record, name, value)
    return record


@lru_cache(maxsize=256)
def _has_parts(kind: type) -> bool:
    return issubclass(kind, Mapping | list | tuple | SimpleNamespace) or dataclasses.is_dataclass(kind)


def _parts_of(value: Any, skips_numbers: bool) -> dict[Any, Any] | None:
    """Return what ``value`` holds, by name or by position. Return None if it is an innermost item."""
    kind: Any = type(value)
    if not _has_parts(kind) or (skips_numbers and kind is torch.Size):
        return None
    if kind is list or kind is tuple:
        is_data = skips_numbers and len(value) >= _LONGEST_ARGUMENT_LIST and not isinstance(value[0], Tensor)
        return None if is_data else dict(enumerate(value))
    fields = fields_of(value)
    return dict(enumerate(value)) if fields is None else fields


def walk(value: Any, path: Keys = (), skips_numbers: bool = False) -> Iterator[tuple[Keys, Any]]:
    """Yield ``(path, item)`` for ``value`` and for all that is nested in it.

    With ``skips_numbers``, a shape or a long list of numbers counts as one item. That is faster.
    """
    yield path, value
    for key, item in (_parts_of(value, skips_numbers) or {}).items():
        yield from walk(item, (*path, key), skips_numbers)


def replaced(value: Any, change: Callable[[Keys, Any], Any], path: Keys = ()) -> Any:
    """Return ``value`` with ``change(path, item)`` in place of each innermost item.

    An item that becomes None is left out of a dict, and stays as None elsewhere. A dict or a list that has nothing
    left becomes None itself.
    """
    parts = _parts_of(value, skips_numbers=True)
    if parts is None:
        return change(path, value)
    changed = {key: replaced(item, change, (*path, key)) for key, item in parts.items()}
    kept = {key: item for key, item in changed.items() if item is not None or parts[key] is None}
    if parts and not kept:
        return None
    return with_fields(value, kept if isinstance(value, Mapping) else changed)


def tensors_in(value: Any) -> Iterator[Tensor]:
    """Yield the tensors that are nested in ``value``."""
    return (item for _, item in walk(value, skips_numbers=True) if isinstance(item, Tensor))


def strings_in(value: Any) -> Iterator[bytes]:
    """Yield the byte strings that are nested in ``value``."""
    return (bytes(item) for _, item in walk(value) if isinstance(item, bytes | bytearray))


def mapped(change: Callable[[Tensor], Tensor], value: Any) -> Any:
    """Return ``value`` with ``change`` applied to every tensor that is nested in it."""
    return replaced(value, lambda path, item: change(item) if isinstance(item, Tensor) else item)
