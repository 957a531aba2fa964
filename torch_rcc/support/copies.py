"""Copying a model. A *private copy* shares the weights, and a call may change the rest without affecting others."""

import copy
import operator
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import suppress
from types import CellType, FunctionType, MethodType
from typing import Any, TypeVar

import torch
from torch import nn

from torch_rcc.errors import ModelRefused
from torch_rcc.support.torch_internals import child_table, is_compiled, parameter_table, untie_copy

Model = TypeVar("Model", bound=nn.Module)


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
    modules = {id(module): module for module in _copyable_modules(model)}
    copies: dict[int, Any] = {key: object.__new__(class_for(module)) for key, module in modules.items()}

    def copied(value: Any) -> Any:
        kind = type(value)
        if kind is dict or kind is OrderedDict:
            return kind({key: copied_item(item) for key, item in value.items()}) if value else kind()
        return kind(map(copied_item, value)) if kind in (list, tuple, set) else copied_item(value)

    def copied_item(value: Any) -> Any:
        if type(value) is MethodType and id(value.__self__) in copies:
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
        for child in module.children():
            yield from _copyable_modules(child)


def with_detached_weights(model: Model) -> Model:
    """Give a private copy parameters of its own, so that a backward pass leaves no gradient on the original's."""
    for module in model.modules():
        for name, weight in parameter_table(module).items():
            if weight is not None:
                parameter_table(module)[name] = weight.detach().requires_grad_(weight.requires_grad)
    return model


def _is_wrapper(module: nn.Module) -> bool:
    return isinstance(module, nn.DataParallel | nn.parallel.DistributedDataParallel) or is_compiled(module)


def has_wrappers(model: nn.Module) -> bool:
    return any(map(_is_wrapper, model.modules()))


def unwrapped(model: nn.Module) -> nn.Module:
    """Return the model inside ``torch.compile``, ``DataParallel`` and ``DistributedDataParallel``."""
    while _is_wrapper(model):
        (model,) = model.children()
    return model


def without_wrappers(model: nn.Module) -> nn.Module:
    """Return a private copy of the ``unwrapped`` model, whose parts are unwrapped too."""
    model = private_copy(unwrapped(model))
    for parent in list(_copyable_modules(model)):
        for name, child in child_table(parent).items():
            if child is not None and _is_wrapper(child):
                child_table(parent)[name] = without_wrappers(child)
    return model
