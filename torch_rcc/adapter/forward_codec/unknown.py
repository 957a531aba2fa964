"""Running code on tensors whose values are unknown, while computing only what does not depend on them.

An unknown tensor is an ordinary one whose memory is never filled, and whose storage is listed here. Every result of an
operation on it is unknown too. So is a tensor into which such a result is written, as a whole.
"""

import sys
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakSet

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_rcc.adapter.calling.precision import name_of
from torch_rcc.support.nested import mapped, tensors_in
from torch_rcc.support.torch_internals import TorchDispatchMode, written_by

Place = tuple[str, int]  # in the model's code: a function, and the offset of an instruction in it

_SHAPE_ONLY = {"empty", "zeros", "ones", "full", "rand", "randn", "randint", "empty_strided"}  # as x_like and new_x
_OVERWRITING = {"copy_", "fill_", "zero_"}
_CONDITIONS = {"__bool__", "is_nonzero", "equal", "allclose"}
_VALUE_READS = {*_CONDITIONS, "item", "tolist", "numpy", "__array__", "__int__", "__float__", "__index__", "__dlpack__"}


class UnknownValues:
    """Keeps track of which tensors are unknown, inside its ``tracking`` context.

    Code may read a number out of one, as assertions and statistics do. It is then given a made-up value, and the caller
    has to check that this did no harm.

    Args:
        true_at: The places in the model's code at which a condition on an unknown tensor is taken to be true.

    Attributes:
        has_made_up: Whether any value was made up.
        questions: The places at which such conditions were evaluated, in order.
    """

    def __init__(self, true_at: Collection[Place] = ()) -> None:
        self._storages: WeakSet[torch.UntypedStorage] = WeakSet()
        self._true_at = true_at
        self.has_made_up = False
        self.questions: list[Place] = []

    def __contains__(self, value: object) -> bool:
        return any(tensor.untyped_storage() in self._storages for tensor in tensors_in(value))

    def add(self, value: Any) -> Any:
        """Count the tensors in ``value`` as unknown, and return it."""
        self._storages.update(tensor.untyped_storage() for tensor in tensors_in(value))
        return value

    @contextmanager
    def tracking(self, is_suspended: Callable[[], bool]) -> Iterator[None]:
        """Return a context in which operations on unknown tensors are skipped, and give unknown results."""
        with _Operators(self._operate, is_suspended), _Functions(self._call, is_suspended):
            yield

    def _call(self, function: Any, args: Any, kwargs: Any) -> Any:
        name = name_of(function)
        if name not in _VALUE_READS or args not in self:
            return function(*args, **kwargs)
        self.has_made_up = True
        if name in _CONDITIONS or args[0].dtype == torch.bool:
            self.questions.append(place_in_model())
            if name in _CONDITIONS or name == "item":
                return self.questions[-1] in self._true_at
        return function(torch.ones(args[0].shape, dtype=args[0].dtype), *args[1:], **kwargs)

    def _operate(self, operator: Any, args: Any, kwargs: Any) -> Any:
        name = operator.overloadpacket.__name__
        if (args, kwargs) not in self or name.removesuffix("_like").removeprefix("new_") in _SHAPE_ONLY:
            return operator(*args, **kwargs)
        if operator.is_view or torch.Tag.inplace_view in operator.tags:
            return self._view(operator, args, kwargs)
        if name in _OVERWRITING and args[1:] not in self and args[0].nbytes == args[0].untyped_storage().nbytes():
            self._storages.discard(args[0].untyped_storage())
            return operator(*args, **kwargs)
        if written := written_by(operator, args, kwargs):
            return self.add(written[0] if len(written) == 1 else tuple(written))
        return self.add(self._shaped_as_result(operator, args, kwargs))

    def _view(self, operator: Any, args: Any, kwargs: Any) -> Any:
        if args[0] not in self:  # as in known.expand_as(unknown)
            return operator(*args, **kwargs)
        try:
            return self.add(operator(*args, **kwargs))
        except RuntimeError:  # the real tensor might have had other strides
            return self.add(operator(args[0].new_empty(args[0].shape), *args[1:], **kwargs))

    def _shaped_as_result(self, operator: Any, args: Any, kwargs: Any) -> Any:
        def without_memory(x: Tensor) -> Tensor:
            return torch.empty_strided(x.shape, x.stride(), dtype=x.dtype, device="meta")

        device = kwargs.get("device") or max(tensors_in(args), key=lambda x: x.ndim > 0).device
        try:
            meta_kwargs = mapped(without_memory, kwargs) | ({"device": "meta"} if "device" in kwargs else {})
            shapes = operator(*mapped(without_memory, args), **meta_kwargs)
        except (RuntimeError, NotImplementedError):  # its shape may depend on the values, so it has to be run
            self.has_made_up = True
            args, kwargs = mapped(lambda x: torch.zeros_like(x) if x in self else x, (args, kwargs))
            return operator(*args, **kwargs)
        return mapped(lambda x: torch.empty_strided(x.shape, x.stride(), dtype=x.dtype, device=device), shapes)


def place_in_model() -> Place:
    """Return the place in a model's code from which the running torch function was called."""
    frame = sys._getframe()
    while frame.f_back and frame.f_code.co_name != "decompress":  # one of ours stands for the model's
        if frame.f_globals.get("__name__", "").partition(".")[0] not in ("torch", "torch_rcc"):
            break
        frame = frame.f_back
    return frame.f_code.co_qualname, frame.f_lasti


class _Operators(TorchDispatchMode):
    """Passes each of torch's low-level operators to ``handle``, unless suspended."""

    def __init__(self, handle: Callable[..., Any], is_suspended: Callable[[], bool]) -> None:
        super().__init__()
        self._handle, self._is_suspended = handle, is_suspended

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return operator(*args, **kwargs or {}) if self._is_suspended() else self._handle(operator, args, kwargs or {})


class _Functions(TorchFunctionMode):
    """Passes each of torch's Python-level functions to ``handle``, unless suspended."""

    def __init__(self, handle: Callable[..., Any], is_suspended: Callable[[], bool]) -> None:
        super().__init__()
        self._handle, self._is_suspended = handle, is_suspended

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return function(*args, **kwargs or {}) if self._is_suspended() else self._handle(function, args, kwargs or {})
