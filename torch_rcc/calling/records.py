"""Reading and rebuilding *records*, whose parts have names: dicts, named tuples, dataclasses and namespaces."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from types import SimpleNamespace
from typing import Any


def fields_of(value: Any) -> dict[Any, Any] | None:
    """Return the parts of ``value`` by name, or None if they have no names."""
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return dict(zip(value._fields, value, strict=True))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return dict(vars(value)) if isinstance(value, SimpleNamespace) else None


def with_fields(example: Any, fields: Mapping[Any, Any]) -> Any:
    """Return a record of the class of ``example``, with these parts. Any mapping becomes a dict."""
    if isinstance(example, Mapping):
        return dict(fields)
    if isinstance(example, tuple):
        return tuple.__new__(type(example), fields.values())
    kind: Any = type(example)
    record = kind.__new__(kind)
    for name, value in fields.items():
        object.__setattr__(record, name, value)
    return record


def walk(value: Any, path: tuple[Any, ...] = ()) -> Iterator[tuple[tuple[Any, ...], Any]]:
    """Yield ``(path, item)`` for ``value`` and all that is nested in it. A path is the keys that lead to its item."""
    yield path, value
    fields = fields_of(value)
    if fields is not None or isinstance(value, list | tuple):
        for key, item in enumerate(value) if fields is None else fields.items():
            yield from walk(item, (*path, key))


def pruned(value: Any, change: Callable[[tuple[Any, ...], Any], Any], path: tuple[Any, ...] = ()) -> Any:
    """Return ``value`` with ``change(path, item)`` in place of each innermost item.

    An item that becomes None leaves a dict, and stays as None elsewhere. So does a dict or a list with nothing left.
    """
    fields = fields_of(value)
    if fields is None and type(value) not in (list, tuple):
        return change(path, value)
    items = dict(enumerate(value)) if fields is None else fields
    changed = {key: pruned(item, change, (*path, key)) for key, item in items.items()}
    kept = {key: item for key, item in changed.items() if item is not None or items[key] is None}
    if items and not kept:
        return None
    if fields is None:
        return type(value)(changed.values())
    return with_fields(value, kept if isinstance(value, Mapping) else changed)
