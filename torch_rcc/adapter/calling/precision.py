"""Running third-party code so that its priors are *portable*: the same on every machine.

``plugin/portable.py`` says why that takes float64. Here the networks cannot be named in advance, so each torch function
is cast as it is called. The *narrow* weights are the transforms', with which a decoder computes no prior.

- A function of a narrow weight runs in that weight's dtype, on its device. So do further functions of its results.
- Every other function of floats runs in float64, on the model's device if that has it, or else on the CPU.
- A tensor that is made from no floats, as by ``linspace``, is computed in float64 and rounded to the nearest float32,
  whatever the default dtype is. It is kept as float64, and casts do not narrow it, since it may come to hold samples.
- A complex number counts as two floats.
"""

from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakTensorKeyDictionary

from torch_rcc.adapter.calling.released_rules import RULES, Rules, note_difference
from torch_rcc.errors import ModelRefused, described
from torch_rcc.support.devices import DOUBLES, cast_like, has_fractions, in_double, prior_device
from torch_rcc.support.kept import kept_double
from torch_rcc.support.nested import mapped, tensors_in
from torch_rcc.support.torch_internals import SET_GRAD_MODE, storage_key

CLAMPS = frozenset({"clamp", "clamp_", "clip", "clip_"})  # as ``name_of`` gives them
CASTS = frozenset({"to", "type", "type_as", "float", "half", "bfloat16", "cuda", "int", "long", "short"})
_COPIES = frozenset({"clone", "pad", "zeros_like", "ones_like", "empty_like", "full_like"})
_READS_NO_VALUES = frozenset({"__get__", "size", "dim", "numel", "__len__", "__hash__", SET_GRAD_MODE})
_ASSIGNMENTS = frozenset({"__set__", "__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__"})
_NOT_COMPUTED = frozenset({"empty", "zeros", "ones", "eye", "rand", "randn", "normal"})
_FOR_NUMPY = frozenset({"numpy", "__array__", "tolist"})


class Suspendable:
    """A base for objects that intercept torch functions. While one is suspended, the functions act as usual."""

    _is_suspended = False

    def is_suspended(self) -> bool:
        return self._is_suspended

    @contextmanager
    def suspended(self) -> Iterator[None]:
        """Suspend the interception for a ``with`` block, around this package's code when the model calls into it."""
        before, self._is_suspended = self._is_suspended, True
        try:
            yield
        finally:
            self._is_suspended = before


@contextmanager
def without_autocast(model: nn.Module) -> Iterator[None]:
    """Switch autocast off on the CPU and on every device that ``model`` is on."""
    with ExitStack() as stack:
        for kind in {"cpu", *(parameter.device.type for parameter in nn.Module.parameters(model))}:
            if torch.amp.is_autocast_available(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        yield


def allow_any_dtype(model: nn.Module) -> None:
    """Stop the recurrent layers of a private copy from refusing an input before it can be cast to their dtype."""
    for layer in model.modules():
        if isinstance(layer, nn.RNNBase):
            vars(layer)["check_input"] = lambda *inputs: None


def without_float64(error: Exception) -> ModelRefused:
    """Return the refusal of a model whose priors raised ``error`` in float64."""
    return ModelRefused(
        f"its priors cannot be computed in float64, which other machines need ({described(error)}). To keep them in "
        "its own precision, convert it with portable=False, or give its class the attribute rcc_portable = False"
    )


def name_of(function: Callable[..., Any]) -> str:
    return getattr(function, "__name__", "")


def named_weights(model: nn.Module) -> dict[str, Tensor]:
    """Return the parameters and the buffers of ``model``, by name."""
    return dict(chain(model.named_parameters(), model.named_buffers()))


def changes_in_place(name: str) -> bool:
    """Tell whether the torch function of this name writes into its first argument."""
    return name in _ASSIGNMENTS or (name.endswith("_") and not name.endswith("__"))


def computed_with(function: Callable[..., Any], args: Any, kwargs: Any) -> list[Tensor]:
    """Return the tensors whose values ``function`` may read."""
    return [] if name_of(function) in _READS_NO_VALUES else list(tensors_in((args, kwargs)))


def _made_portably(function: Any, args: Any, kwargs: Any, result: Tensor) -> Tensor:
    """Return ``result``, a function of no floats, as every machine and every default dtype would give it."""
    if kwargs.get("dtype") == torch.float64 or any(isinstance(each, np.ndarray | np.generic) for each in args):
        return result
    if name_of(function) not in _NOT_COMPUTED:
        with suppress(RuntimeError, TypeError, IndexError):  # some take no floats, and compute nothing
            if any(True for _ in tensors_in((args, kwargs))):
                args, kwargs = mapped(lambda x: x.cpu().double(), (args, kwargs))
                result = function(*args, **kwargs)
            else:
                result = function(*args, **kwargs | {"dtype": torch.float64, "device": "cpu"})
    return result.float()


class PortablePriors(TorchFunctionMode):
    """A context in which ``model`` computes by the rules in this module's docstring. ``narrow`` names weights."""

    def __init__(self, model: nn.Module, narrow: Collection[str], is_suspended: Callable[[], bool]) -> None:
        super().__init__()
        weights = named_weights(model)
        self._is_narrow = {id(weight): name in narrow for name, weight in weights.items()}
        self._is_suspended, self._rules = is_suspended, RULES.get()
        self._widened: dict[int, dict[int, Tensor]] = {}  # weights in float64, by their storage and then by their id
        self._narrow_results = WeakTensorKeyDictionary()
        self._device = prior_device(next(iter(weights.values()), torch.empty(0)).device)

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = name_of(function), kwargs or {}
        if self._is_suspended() or name in _READS_NO_VALUES:
            return function(*args, **kwargs)
        tensors = list(tensors_in((args, kwargs)))
        if any(x.is_complex() for x in tensors):
            note_difference("complex numbers")
        if changes_in_place(name):
            for written in tensors_in(args[:1]):
                self._widened.pop(storage_key(written), None)
            return function(args[0], *mapped(lambda x: self._like(x, args[0]), args[1:]), **kwargs)
        if name in CASTS and tensors:
            return self._cast(function, args, kwargs)
        weights = [x for x in tensors if id(x) in self._is_narrow]
        if weights and all(self._is_narrow[id(x)] for x in weights):
            like = max(weights, key=self._is_float)
            args, kwargs = mapped(lambda x: self._like(x, like), (args, kwargs))
            return self._marked_narrow(function(*args, **kwargs))
        floats = [x for x in tensors if self._is_float(x)]
        keeps_own_tensors = self._rules is Rules.RELEASE_0_2
        is_narrow = keeps_own_tensors or any(x in self._narrow_results for x in floats)
        if weights or any(x.dtype in DOUBLES for x in floats) or (floats and not is_narrow):
            args, kwargs = mapped(self._widen, (args, kwargs))
        result = function(*mapped(Tensor.cpu, args) if name in _FOR_NUMPY else args, **kwargs)
        is_new = name in _COPIES or name.startswith("new_") or not floats
        if not (is_new and isinstance(result, Tensor) and self._is_float(result)):
            return self._marked_narrow(result)
        if floats or keeps_own_tensors or result.is_complex():
            return self._wide(result)
        return self._wide(_made_portably(function, args, kwargs, result))

    def _is_float(self, x: Tensor) -> bool:
        return has_fractions(x) if self._rules is Rules.CURRENT else x.is_floating_point()

    def _like(self, x: Tensor, other: Tensor) -> Tensor:
        return cast_like(x, other) if self._is_float(x) and self._is_float(other) else x.to(other.device)

    def _marked_narrow(self, result: Any) -> Any:
        """Record the tensors in ``result`` that are not float64 as results of narrow weights, and return it."""
        for x in tensors_in(result):
            if x.dtype not in DOUBLES:
                self._narrow_results[x] = True
        return result

    def _wide(self, x: Tensor) -> Tensor:
        x = x.to(self._device)
        return in_double(x) if self._is_float(x) else x

    def _widen(self, x: Tensor) -> Tensor:
        if id(x) not in self._is_narrow or x.layout != torch.strided:
            return self._wide(x)
        known = self._widened.setdefault(storage_key(x), {})
        if id(x) not in known:  # an autoregressive model uses each weight thousands of times
            kept = kept_double(x, self._device)
            known[id(x)] = self._wide(x) if kept is None else kept
        return known[id(x)]

    def _cast(self, function: Any, args: Any, kwargs: Any) -> Any:
        source = args[0]
        if source.dtype in DOUBLES and self._is_float(source):
            trial = function(
                torch.empty(0, dtype=torch.complex64 if source.is_complex() else None), *args[1:], **kwargs
            )
            if isinstance(trial, Tensor) and self._is_float(trial):  # some devices refuse float64 outright
                return source.to(torch.promote_types(trial.dtype, torch.float64))
        result = function(*args, **kwargs)
        if not self._is_float(source) and isinstance(result, Tensor) and self._is_float(result):
            return self._wide(result)
        is_narrow = source in self._narrow_results or id(source) in self._is_narrow
        return self._marked_narrow(result) if is_narrow else result
