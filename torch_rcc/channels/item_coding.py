"""Coding one pass of one batch item, for a channel whose noise is the same in every element."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_rcc.channels.tensors import check_reach
from torch_rcc.coding.arithmetic.kernels import Floats
from torch_rcc.coding.arithmetic.priors import (
    BIN_COUNT,
    BIN_SHIFT,
    FIRST_BIN,
    HALF_BIN,
    NO_SCALE,
    Prior,
    checked_scale_bins,
)
from torch_rcc.coding.header import Header
from torch_rcc.coding.strings import StringDecoder, StringEncoder
from torch_rcc.errors import RCCError


class ItemCoder:
    """Codes the batch items of one sender or receiver. It keeps no state, so threads may code them side by side.

    ``send`` and ``receive`` take arrays of one item's shape, and return the layer's flat output less the mean.
    """

    def __init__(self, channel: Any) -> None:
        self._channel = channel

    def compact(self, scales: Tensor, headers: Sequence[Header]) -> Tensor:
        """Return float64 ``scales`` as ``send`` and ``receive`` take them. Only their bins leave an accelerator."""
        if scales.is_cpu:
            return scales
        units = torch.tensor([self._channel._unit(header) for header in headers], dtype=torch.float64)
        bits = (scales / units.to(scales.device).view(-1, *[1] * (scales.ndim - 1))).view(torch.int64)
        scale_bins = (((bits + HALF_BIN) >> BIN_SHIFT) - FIRST_BIN).clamp(0, BIN_COUNT - 1).short()
        return scale_bins.masked_fill(~((scales >= 0) & (scales < torch.inf)), NO_SCALE)

    def send(
        self,
        encoder: StringEncoder,
        residuals: Floats,
        scales: np.ndarray,
        cdf_tables: Floats | None,
        pass_number: int | None,
    ) -> Floats:
        unit = self._channel._unit(encoder.header)
        target = residuals.ravel() if unit == 1 else residuals.ravel() / unit
        check_target(target)
        return self._channel._deliver(encoder.encode(target, _prior(scales, unit, cdf_tables)), encoder.header)

    def receive(
        self, decoder: StringDecoder, scales: np.ndarray, cdf_tables: Floats | None, pass_number: int | None
    ) -> Floats:
        prior = _prior(scales, self._channel._unit(decoder.header), cdf_tables)
        return self._channel._deliver(decoder.decode(prior), decoder.header)


def check_target(target: Floats) -> None:
    check_reach("y", target, "noise scales from its mean")


def checked_bins(scales: np.ndarray, unit: float) -> np.ndarray:
    """Return the flat scale bins of ``scales``, which may be bins already. Raise if one is no scale."""
    scale_bins = scales.ravel() if scales.dtype == np.int16 else checked_scale_bins(scales.ravel(), unit)
    if scale_bins.min(initial=0) == NO_SCALE:
        raise RCCError("scales must be finite, and 0 or more")
    return scale_bins


def _prior(scales: np.ndarray, unit: float, cdf_tables: Floats | None) -> Prior:
    scale_bins = checked_bins(scales, unit)
    if cdf_tables is None:
        return Prior(scale_bins, shape=scales.shape)
    return Prior(scale_bins, cdf_tables, np.repeat(np.arange(len(cdf_tables)), len(scale_bins) // len(cdf_tables)))
