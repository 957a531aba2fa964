"""Copying a model, so that running it changes nothing of the user's.

A *private copy* shares the weights, so gradients reach the original. An *isolated copy* has weights of its own too.
"""

import copy
import operator
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import suppress
from types import CellType, FunctionType, MethodType, SimpleNamespace
from typing import Any, TypeVar

import torch
from torch import nn

from torch_rcc.errors import ModelRefused
from torch_rcc.support.kept import own_copy
from torch_rcc.support.nested import tensors_in
from torch_rcc.support.torch_internals import buffer_table, child_table, is_compiled, parameter_table, untie_copy

Model = TypeVar("Model", bound=nn.Module)
# Most of a module's attributes are of these types, or are empty tables of hooks. Testing for them first saves time.
_PLAIN_TYPES = frozenset({type(None), bool, int, float, str})
_TABLE_TYPES = frozenset({dict, OrderedDict, set})


def copy_of(model: Model) -> Model:
    """Return a deep copy. ``deepcopy`` alone refuses the activations that some models keep from a training step."""
    kept = (value for module in model.modules() for value in vars(module).values() if isinstance(value, torch.Tensor))
    copies: dict[int, Any] = {id(value): value.detach() for value in kept if not value.is_leaf}
    try:
        copied = copy.deepcopy(model, copies)
    except TypeError as error:
        raise ModelRefused(
            f"it holds an object that cannot be copied ({error}); make that object where it is used"
        ) from None
    for state in map(vars, copied.modules()):
        state.update(
            {name: _closed_over(copies, value) for name, value in state.items() if type(value) is FunctionType}
        )
    return copied


def _closed_over(copies: dict[int, Any], function: Any) -> Any:
    """Return ``function`` with copies of the layers and weights in its closure, which ``deepcopy`` leaves."""

    def copied(cell: CellType) -> CellType:
        with suppress(ValueError, KeyError):  # the cell is empty, or holds nothing that was copied
            if isinstance(cell.cell_contents, nn.Module | torch.Tensor):
                return CellType(copies[id(cell.cell_contents)])
        return cell

    cells = tuple(map(copied, function.__closure__ or ()))
    if all(map(operator.is_, cells, function.__closure__ or ())):
        return function
    other = FunctionType(function.__code__, function.__globals__, function.__name__, function.__defaults__, cells)
    other.__kwdefaults__ = function.__kwdefaults__
    return other


def private_copy(model: Model, class_for: Callable[[nn.Module], type] = type) -> Model:
    """Return a copy whose modules are new objects with the same weights. It takes a millisecond or so.

    Modes, settings and whatever a call caches belong to the copy, so threads and forked processes never see a model
    that is half changed. ``class_for`` may give each module's copy another class.
    """
    return _copy_with({}, model, class_for)


def isolated_copy(model: Model) -> Model:
    """Return a private copy, without wrappers, that also has its own copy of every tensor in its modules.

    Some layers assign to their weights whenever they run, as CompressAI's ``MaskedConv2d`` does. Here that is harmless.
    """
    model = without_wrappers(model) if has_wrappers(model) else model
    with torch.inference_mode(False):
        copies: dict[int, Any] = {id(tensor): own_copy(tensor) for tensor in tensors_of(model)}
        copies.update({id(script): copy.deepcopy(script) for script in scripts_of(model)})
    return _copy_with(copies, model, type)


def copy_with_weights(model: Model, replacements: dict[int, Any]) -> Model:
    """Return a private copy in which ``replacements`` take the places of the tensors and scripts with those ids."""
    return _copy_with(dict(replacements), model, type)


def tensors_of(model: nn.Module) -> list[torch.Tensor]:
    """Return, once each, the tensors that the modules hold: parameters, buffers and attributes. Scripts keep theirs."""
    found = {}
    for module in _copyable_modules(model):
        children, tables = child_table(module), (parameter_table(module), buffer_table(module))
        for value in list(vars(module).values()):
            if type(value) in _PLAIN_TYPES or (type(value) in _TABLE_TYPES and not value) or value is children:
                continue
            is_table = value is tables[0] or value is tables[1]
            for tensor in list(value.values()) if is_table else tensors_in(value):
                if tensor is not None and not nn.parameter.is_lazy(tensor):
                    found[id(tensor)] = tensor
    return list(found.values())


def scripts_of(model: nn.Module) -> list[nn.Module]:
    """Return the scripted modules that are children of plain ones."""
    children = (child for module in _copyable_modules(model) for child in module.children())
    return [child for child in children if isinstance(child, torch.jit.ScriptModule)]


def _copy_with(copies: dict[int, Any], model: Model, class_for: Callable[[nn.Module], type]) -> Model:
    """Return a private copy. ``copies`` has what is to take the place of other objects, by their ids."""
    modules = {id(module): module for module in _copyable_modules(model)}
    copies.update({key: object.__new__(class_for(module)) for key, module in modules.items()})

    def copied(value: Any) -> Any:
        kind = type(value)
        if kind in _PLAIN_TYPES:
            return value
        if kind in _TABLE_TYPES and not value:
            return kind()
        if kind is dict or kind is OrderedDict:
            return kind({key: copied(item) for key, item in value.items()})
        if kind in (list, tuple, set):
            return kind(map(copied, value))
        if kind is SimpleNamespace:
            return kind(**copied(vars(value)))
        if kind is MethodType and id(value.__self__) in copies:
            return MethodType(value.__func__, copies[id(value.__self__)])
        return _closed_over(copies, value) if type(value) is FunctionType else copies.get(id(value), value)

    for key, module in modules.items():
        vars(copies[key]).update({name: copied(value) for name, value in vars(module).copy().items()})
        untie_copy(copies[key])
    return copies.get(id(model), model)


def _copyable_modules(module: nn.Module) -> Iterator[nn.Module]:
    """Yield the modules to copy. Scripted and compiled ones run code tied to the original, so they are shared."""
    if not isinstance(module, torch.jit.ScriptModule) and not is_compiled(module):
        yield module
        for child in child_table(module).values():
            if child is not None:
                yield from _copyable_modules(child)


def _is_wrapper(module: nn.Module) -> bool:
    return isinstance(module, nn.DataParallel | nn.parallel.DistributedDataParallel) or is_compiled(module)


def has_wrappers(model: nn.Module) -> bool:
    return any(map(_is_wrapper, model.modules()))


def unwrapped(model: nn.Module) -> nn.Module:
    """Return the model inside ``torch.compile``, ``DataParallel`` and ``DistributedDataParallel``."""
    while _is_wrapper(model):
        (model,) = model.children()
    return model


def without_wrappers(model: nn.Module) -> Any:
    """Return a private copy of the ``unwrapped`` model, whose parts are unwrapped too."""
    model = private_copy(unwrapped(model))
    for parent in list(_copyable_modules(model)):
        for name, child in child_table(parent).items():
            if child is not None and _is_wrapper(child):
                child_table(parent)[name] = without_wrappers(child)
    return model
