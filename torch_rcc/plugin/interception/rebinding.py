"""Copying a model so that some global names in its code refer to other objects.

rANS is a C++ class that a model builds by name, so only the name can be intercepted. A function is copied with a
private view of its globals; the original, its module and every other model stay as they are.
"""

import builtins
import dis
import sys
from contextlib import suppress
from functools import cache, cached_property, partial, update_wrapper
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any, TypeVar

import torch
from torch import nn

from torch_rcc.support.copies import private_copy

Replacements = tuple[tuple[Any, Any], ...]
Model = TypeVar("Model", bound=nn.Module)
_LIBRARIES = frozenset({"torch", "numpy", "scipy", "torch_rcc", *sys.stdlib_module_names})


def _synchronize(*device: Any) -> None:
    if torch.cuda.is_available():
        torch.cuda.synchronize(*device)


# Models call this to time themselves. It raises where there is no GPU, and their files must decode there too.
WITHOUT_A_GPU: Replacements = ((torch.cuda.synchronize, _synchronize),)


def rebound_copy(model: Model, replacements: Replacements, root_class: type | None = None) -> Model:
    """Return a private copy whose code sees ``new`` in place of ``old``, for each such pair in ``replacements``."""
    return private_copy(
        model,
        lambda module: _rebound_class(root_class if root_class and module is model else type(module), replacements),
    )


@cache
def _rebound_class(kind: type, replacements: Replacements) -> type:
    """Return a subclass of ``kind`` whose methods see the replacements, or ``kind`` itself if none needs to.

    A subclass with rebound methods goes before each affected class in the MRO, so that ``super()`` finds them too.
    """
    subclasses = []
    for base in kind.__mro__:
        if base.__module__.partition(".")[0] not in _LIBRARIES:
            rebound = {name: _Rebinder(replacements, base).value(item, set()) for name, item in vars(base).items()}
            if changed := {name: item for name, item in rebound.items() if item is not vars(base)[name]}:
                subclasses.append(type(base.__name__, (base,), changed))
    if not subclasses:
        return kind
    return type(kind.__name__, tuple(subclasses) if issubclass(subclasses[0], kind) else (kind, *subclasses), {})


class _Globals(dict[str, Any]):
    """A function's globals, in which some names are overridden and the rest are read from its module as it is now.

    Python writes a ``global`` straight into this dict. Such writes move on to the module before the next read of any
    global, and when the function returns.
    """

    def __init__(self, original: dict[str, Any], changed: dict[str, Any]) -> None:
        super().__init__({name: value for name, value in original.items() if name.startswith("__")} | changed)
        self._original, self._own = original, frozenset(self)

    def __getitem__(self, name: str) -> Any:
        self.pass_writes_on()
        return super().__getitem__(name) if name in self._own else self._original[name]

    def pass_writes_on(self) -> None:
        if len(self) > len(self._own):
            for name in self.keys() - self._own:
                with suppress(KeyError):  # another thread has moved it
                    self._original[name] = self.pop(name)


class _Rebinder:
    """Copies functions so that they see the replacements, following names through helpers, decorators and modules."""

    def __init__(self, replacements: Replacements, *entered: object) -> None:
        self._replacements = replacements
        self._entered = {id(item) for item in entered}

    def value(self, value: Any, names: set[str]) -> Any:
        """Return ``value`` rebound, or itself if code that uses ``names`` reaches no replaced object through it."""
        for old, new in self._replacements:
            if value is old:
                return new
        if id(value) in self._entered:
            return value
        self._entered.add(id(value))
        try:
            return self._copy(value, names)
        finally:
            self._entered.discard(id(value))

    def _copy(self, value: Any, names: set[str]) -> Any:
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, staticmethod | classmethod):
            function = self.value(value.__func__, names)
            return value if function is value.__func__ else type(value)(function)
        if isinstance(value, property):
            parts = [self.value(part, names) for part in (value.fget, value.fset, value.fdel)]
            return value if parts == [value.fget, value.fset, value.fdel] else property(*parts)
        if isinstance(value, cached_property) and (function := self.value(value.func, names)) is not value.func:
            return cached_property(function)
        if isinstance(value, partial) and (function := self.value(value.func, names)) is not value.func:
            return partial(function, *value.args, **value.keywords)
        if isinstance(value, ModuleType) and (changed := self._changed(vars(value), names)):
            module = ModuleType(value.__name__)
            vars(module).update(vars(value) | changed)
            return module
        return value

    def _changed(self, scope: dict[str, Any], names: set[str]) -> dict[str, Any]:
        return {
            name: new for name in names & scope.keys() if (new := self.value(scope[name], names)) is not scope[name]
        }

    def _function(self, function: FunctionType) -> FunctionType:
        names = _names_in(function.__code__)
        is_library = function.__globals__.get("__name__", "").partition(".")[0] in _LIBRARIES
        changed = {} if is_library else self._changed(function.__globals__, names)
        if not is_library and names & {old.__name__ for old, _ in self._replacements}:  # it may import them itself
            changed["__builtins__"] = vars(builtins) | {"__import__": lambda *a: self.value(__import__(*a), names)}
        closure = tuple(self._cell(cell, names) for cell in function.__closure__ or ())  # a decorator's function
        if not changed and all(new is old for new, old in zip(closure, function.__closure__ or (), strict=True)):
            return function
        scope = _Globals(function.__globals__, changed)
        copy = FunctionType(function.__code__, scope, function.__name__, function.__defaults__, closure)
        copy.__kwdefaults__ = function.__kwdefaults__
        vars(copy).update(vars(function) | self._changed(vars(function), {"__wrapped__"}))
        return _passing_writes_on(copy, scope) if _writes_globals(function.__code__) else copy

    def _cell(self, cell: CellType, names: set[str]) -> CellType:
        try:
            new = self.value(cell.cell_contents, names)
        except ValueError:  # it is empty
            return cell
        return cell if new is cell.cell_contents else CellType(new)


def _passing_writes_on(function: FunctionType, scope: _Globals) -> Any:
    def call(*args: Any, **kwargs: Any) -> Any:
        try:
            return function(*args, **kwargs)
        finally:
            scope.pass_writes_on()

    return update_wrapper(call, function)


def _writes_globals(code: CodeType) -> bool:
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    return any(step.opname == "STORE_GLOBAL" for step in dis.get_instructions(code)) or any(map(_writes_globals, inner))


def _names_in(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names_in(inner) for inner in code.co_consts if isinstance(inner, CodeType)))
