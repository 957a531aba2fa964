"""Coding one pass of one batch item through a gate, which acts in float64 on the CPU."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_rcc.channels.gate import KNOTS, LEAST_SENT_SCALE, OUTLIER_SCALE, OUTLIER_SIZE, STRENGTH_KNOTS, Gate
from torch_rcc.channels.item_coding import ItemCoder, check_target, checked_bins
from torch_rcc.coding.arithmetic.kernels import Floats
from torch_rcc.coding.arithmetic.portable import largest_size
from torch_rcc.coding.arithmetic.priors import Prior, scale_bins_of
from torch_rcc.coding.header import Header
from torch_rcc.coding.strings import StringDecoder, StringEncoder
from torch_rcc.errors import RCCError
from torch_rcc.support.copies import private_copy
from torch_rcc.support.devices import to_host
from torch_rcc.support.torch_internals import parameter_table


class GatedItemCoder(ItemCoder):
    """Codes the batch items of a gated channel. It fetches the gate's weights once, at its first pass."""

    _weakest_live: float | None = None

    def compact(self, scales: Tensor, headers: Sequence[Header]) -> Tensor:
        """Return ``scales`` as they are, since the gate reads them in full."""
        if self._weakest_live is None:
            self._channel = _on_host(self._channel)
            self._weakest_live = _weakest_live(self._channel)
        return scales

    @torch.no_grad()
    def send(
        self, encoder: StringEncoder, residuals: Floats, scales: Floats, cdf_tables: Any, pass_number: int | None
    ) -> Floats:
        if not math.isfinite(largest_size(residuals.ravel())):
            raise RCCError("y must be finite")
        strengths, log_weights = self._strengths(encoder.header, scales, pass_number)
        is_large = (torch.from_numpy(residuals) * log_weights.exp()).abs() > OUTLIER_SIZE
        live, gate = self._live_gate(strengths, log_weights, is_large)
        sent, is_outlier = gate.encode(torch.from_numpy(residuals.take(live)))
        positions, prior = _what_is_sent(gate, is_outlier)
        check_target(target := sent.numpy().take(positions))
        encoder.encode_positions(live[is_outlier.numpy()], scales.size)
        sample, z = encoder.encode(target, prior), np.zeros(scales.size)
        z[live] = _delivered(gate, is_outlier, positions, sample)
        return z

    @torch.no_grad()
    def receive(self, decoder: StringDecoder, scales: Floats, cdf_tables: Any, pass_number: int | None) -> Floats:
        strengths, log_weights = self._strengths(decoder.header, scales, pass_number)
        is_outlier = np.zeros(strengths.shape, np.bool_)
        is_outlier.put(decoder.decode_positions(scales.size), True)
        live, gate = self._live_gate(strengths, log_weights, torch.from_numpy(is_outlier))
        is_live_outlier, z = torch.from_numpy(is_outlier.take(live)), np.zeros(scales.size)
        positions, prior = _what_is_sent(gate, is_live_outlier)
        z[live] = _delivered(gate, is_live_outlier, positions, decoder.decode(prior))
        return z

    def _strengths(self, header: Header, scales: Floats, pass_number: int | None) -> tuple[Tensor, Tensor]:
        checked_bins(scales, 1.0)
        return self._channel._strengths(torch.from_numpy(scales)[None], math.log(header.parameter), pass_number)

    def _live_gate(self, strengths: Tensor, log_weights: Tensor, is_needed: Tensor) -> tuple[np.ndarray, Gate]:
        """Return the elements that may be sent, and their gate. Most are too weak for that, and are skipped."""
        live = np.flatnonzero(is_needed.numpy() | ~(strengths.numpy() < self._weakest_live))
        channels = live // max(strengths.numel() // log_weights.numel(), 1)
        parts = strengths.numpy().take(live), log_weights.numpy().take(channels)
        return live, self._channel._gate_at(*map(torch.from_numpy, parts))


def _on_host(channel: Any) -> Any:
    """Return a copy of a gated channel with its weights in float64 on the CPU."""
    copy = private_copy(channel)
    table = parameter_table(copy)
    names = [name for name, weight in table.items() if weight is not None]
    table.update(zip(names, (weight.double() for weight in to_host(*map(table.__getitem__, names))), strict=True))
    return copy


def _weakest_live(channel: Any) -> float:
    """Return a strength below which the channel sends no element, outliers apart."""
    first, spacing = STRENGTH_KNOTS
    tried = torch.linspace(first - 5, first + KNOTS * spacing, 1000, dtype=torch.float64)
    is_dead = channel._gate_at(tried, torch.zeros_like(tried)).scales < 0.9 * LEAST_SENT_SCALE
    dead = int(is_dead.cumprod(0).sum())
    return float(tried[dead - 1]) if dead else -math.inf


def _what_is_sent(gate: Gate, is_outlier: Tensor) -> tuple[np.ndarray, Prior]:
    scales = gate.scales.masked_fill(is_outlier, OUTLIER_SCALE).numpy()
    if not math.isfinite(largest_size(scales)):
        raise RCCError("the channel's gate holds NaN or infinity")
    positions = np.flatnonzero(scales >= LEAST_SENT_SCALE)
    return positions, Prior(scale_bins_of(scales.take(positions)))


def _delivered(gate: Gate, is_outlier: Tensor, positions: np.ndarray, sample: Floats) -> Floats:
    z = np.zeros(gate.scales.shape)
    z[positions] = sample
    return gate.decode(torch.from_numpy(z), is_outlier).numpy()
