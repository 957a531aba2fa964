"""Leaving out the clamp to a picture's range, with which most ``decompress`` methods end and few ``forward`` do."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_rcc.adapter.calling.precision import CLAMPS, name_of

_RANGES = ((0, 1), (-1, 1), (0, 255))


class Clamps(TorchFunctionMode):
    """A context that counts such clamps of tensors like an input of ``shape``, and skips any beyond ``most``."""

    def __init__(self, shape: Sequence[int], most: int | None = None) -> None:
        super().__init__()
        self._shape, self._most, self.count = tuple(shape), most, 0

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if name_of(function) in CLAMPS and args and self._is_like_input(args[0]):
            bounds = (*args[1:], *(kwargs[name] for name in ("min", "max") if name in kwargs))
            if not any(isinstance(bound, Tensor) for bound in bounds) and bounds in _RANGES:
                self.count += 1
                if self._most is not None and self.count > self._most:
                    return args[0]
        return function(*args, **kwargs)

    def _is_like_input(self, x: Tensor) -> bool:
        if x.ndim != len(self._shape) or x.shape[1:2] != self._shape[1:2]:
            return False
        return all(own >= other for own, other in zip(x.shape[2:], self._shape[2:], strict=True))  # it may be padded
