"""Keeping what was found out about a model, for every codec of it, until its layers or its settings change."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any
from weakref import WeakKeyDictionary

from torch import Tensor, nn

from torch_rcc.adapter.calling.fitting import Example
from torch_rcc.channels.layer import CodingLayer
from torch_rcc.support.nested import walk

Known = dict[str, Any]  # facts, by name
Memory = dict[Hashable, Known]  # by the kind of call

_MOST_KINDS_OF_CALL = 64
_memories: WeakKeyDictionary[nn.Module, tuple[list[Any], Memory]] = WeakKeyDictionary()


def memory_of(model: nn.Module) -> Memory:
    """Return the model's memory. New values of its weights keep it, and any other change empties it."""
    structure = [_structure_of(module) for module in model.modules()]
    if model not in _memories or _memories[model][0] != structure:
        _memories[model] = structure, {}
    return _memories[model][1]


def _structure_of(module: nn.Module) -> list[Any]:
    if isinstance(module, CodingLayer):  # its seed, method and quality decide no fact
        return [type(module), module.is_portable]
    state = {name: value for name, value in vars(module).copy().items() if name != "training"}
    return [id(type(module).forward), type(module), *((path, _summary(item)) for path, item in walk(state))]


def _summary(item: Any) -> Any:
    if isinstance(item, Tensor):
        return item.shape, item.dtype, item.device
    if item is None or isinstance(item, int | float | str):
        return repr(item)
    return type(item) if isinstance(item, Mapping | list | tuple) else id(item)


def known_for(
    memory: Memory, arguments: Mapping[str, Any], shared: Collection[str], example: Example | None, by_value: bool
) -> Known:
    """Return the facts for calls of this kind: with such arguments, and with an input of so many axes.

    ``by_value`` also tells apart whole numbers and text, which may choose among a model's networks.
    """
    kinds = (
        (path, item if by_value and isinstance(item, int | str) else type(item)) for path, item in walk(dict(arguments))
    )
    key = frozenset(kinds), frozenset(shared), example and (len(example.shape), example.dtype)
    if key not in memory and len(memory) >= _MOST_KINDS_OF_CALL:
        memory.clear()
    return memory.setdefault(key, {})
