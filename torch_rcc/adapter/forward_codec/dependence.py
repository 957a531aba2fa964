"""Tracing each weight through one run of a model, to learn what depends on it."""

from functools import reduce
from operator import or_
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torch_rcc.support.nested import tensors_in
from torch_rcc.support.torch_internals import TorchDispatchMode, written_by


class Dependence(TorchDispatchMode):
    """A context that notes, for every tensor, which of ``weights`` it was computed from. A set of them is a bit mask.

    Attributes:
        read_as_numbers: The mask of the weights that went into any Python number, past which they cannot be traced.
    """

    def __init__(self, weights: dict[str, Tensor]) -> None:
        super().__init__()
        self._names, self.read_as_numbers = list(weights), 0
        self._masks: WeakKeyDictionary[torch.UntypedStorage, int] = WeakKeyDictionary()
        for number, weight in enumerate(weights.values()):
            self._add(weight, 1 << number)

    def behind(self, value: Any) -> int:
        """Return the mask of the weights on which the tensors in ``value`` depend."""
        return reduce(or_, (self._masks.get(tensor.untyped_storage(), 0) for tensor in tensors_in(value)), 0)

    def names_outside(self, mask: int) -> frozenset[str]:
        """Return the names of the weights that are not in ``mask``."""
        return frozenset(name for number, name in enumerate(self._names) if not mask >> number & 1)

    def _add(self, value: Any, mask: int) -> None:
        for tensor in tensors_in(value):
            self._masks[tensor.untyped_storage()] = self.behind(tensor) | mask

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = operator(*args, **kwargs or {}), operator.overloadpacket.__name__
        if isinstance(result, bool | int | float):
            self.read_as_numbers |= self.behind(args)
        elif not (name.endswith("_like") or name.startswith("new_")):
            self._add((result, written_by(operator, args, kwargs or {})), self.behind((args, kwargs)))
        return result
