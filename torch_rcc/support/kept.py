"""Copies of weights that a codec keeps from call to call, so that no call has to copy or cast them again.

A call gets *lazy* copies of them, which take memory of their own only if the model writes to them. Each also leads to
the weight's float64 form, for as long as it has not been written to.
"""

import torch
from torch import Tensor, nn

from torch_rcc.support.torch_internals import (
    has_dispatch_modes,
    lazily_shared_address,
    lazy_clone,
    without_function_modes,
)

_ATTRIBUTE = "rcc_kept"


class _KeptWeight:
    """What all copies of one kept weight share: its float64 form on each device, and the memory that it is of."""

    def __init__(self, weight: Tensor, is_read_only: bool) -> None:
        self.doubles: dict[torch.device, Tensor] = {}
        self._place = None if is_read_only else _place_of(weight)

    def describes(self, weight: Tensor) -> bool:
        return self._place is None or self._place == _place_of(weight)


def _place_of(x: Tensor) -> tuple[object, ...]:
    return lazily_shared_address(x), x.dtype, x.shape, x.stride(), x.storage_offset()


def _like(original: Tensor, values: Tensor) -> Tensor:
    return nn.Parameter(values, original.requires_grad) if isinstance(original, nn.Parameter) else values


def _can_be_lazy(x: Tensor) -> bool:
    return type(x) is Tensor and x.layout == torch.strided and x.device.type in ("cpu", "cuda") and x.numel() > 0


def kept_copy(tensor: Tensor, dtype: torch.dtype, is_read_only: bool) -> Tensor:
    """Return a copy of ``tensor`` to keep. Unless nothing will write to it, calls take ``own_copy`` of that."""
    values = tensor.detach().to(dtype, copy=True)
    is_lazy = not is_read_only and _can_be_lazy(values) and not values.is_quantized
    kept = _like(tensor, lazy_clone(values) if is_lazy else values)
    if isinstance(kept, nn.Parameter) and (is_lazy or is_read_only):
        vars(kept)[_ATTRIBUTE] = _KeptWeight(kept, is_read_only)
    return kept


def own_copy(tensor: Tensor) -> Tensor:
    """Return a copy of ``tensor`` that may be written to. That of a kept tensor is lazy, and takes no time."""
    if lazily_shared_address(tensor) is None:
        return _like(tensor, tensor.detach().clone())
    copy = _like(tensor, lazy_clone(tensor.detach()))
    if _ATTRIBUTE in vars(tensor):
        vars(copy)[_ATTRIBUTE] = vars(tensor)[_ATTRIBUTE]
    return copy


def kept_double(weight: Tensor, device: torch.device) -> Tensor | None:
    """Return a kept weight in float64 on ``device``, without a gradient. Return None for any other tensor."""
    kept = vars(weight).get(_ATTRIBUTE)
    if kept is None or torch.is_grad_enabled() or has_dispatch_modes():  # a mode may be hiding the weight's values
        return None
    with without_function_modes():
        if not (weight.is_floating_point() and kept.describes(weight)):
            return None
        if device not in kept.doubles:
            with torch.inference_mode(False):
                double = weight.detach().to(device).to(torch.float64, copy=True)
                if not _can_be_lazy(double):
                    return double
                kept.doubles[device] = lazy_clone(double)
        return lazy_clone(kept.doubles[device])
