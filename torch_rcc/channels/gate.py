"""The arithmetic of the gated channel: the factors on each element before the noise and after it."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_rcc.channels.gaussian import gaussian_likelihoods
from torch_rcc.channels.tensors import can_check_cheaply

# Stored strings and weights depend on these. Curves are straight lines between knots, and flat past their ends.
KNOTS = 24
LOG_SCALE_KNOTS, STRENGTH_KNOTS = (-4.6, 0.35), (-1.5, 0.2)  # the first knot, and the spacing
LEAST_SENT_SCALE = 0.125  # in units of the noise; a weaker element is not sent, and decodes to its mean
OUTLIER_SCALE = 8.0

# These may be tuned. An element whose prior is badly wrong would be lost behind its shut gate, so it is an *outlier*:
# the string names it, and it is sent whole.
OUTLIER_SIZE, _OUTLIER_BITS = 5.0, 16.0
# The rate is charged under heavy tails, as trellis coding does: (weight, factor on the variance).
_MIXTURE = ((0.8, 0.55), (0.19, 2.2), (0.01, 14.0))
_OPEN_SCALE = 1.0
_BLOCK = 1024  # elements that one product sums, in the backward pass of a look-up
_LEAST_PULLED_SPREAD, _MOST_PULLING_SQUARE = 0.38, 50.0  # the first is CompressAI's least scale, in units of the noise


class Gate(NamedTuple):
    """The factors that act on each element. A *residual* is a latent less its mean.

    Attributes:
        weights: Bring a residual into units of the noise, by how much it matters.
        spreads: The expected size of the weighted residual. Its logarithm is the element's *strength*.
        gains: On the weighted residual. They fall to 0 for elements that are weaker than the noise.
        scales: The prior of what is sent.
        shrinks: On the noisy sample.
        dead_zones: How much more small values shrink, before the noise and after it.
    """

    weights: Tensor
    spreads: Tensor
    gains: Tensor
    scales: Tensor
    shrinks: Tensor
    dead_zones: tuple[Tensor, Tensor]

    @classmethod
    def at(cls, strengths: Tensor, log_weights: Tensor, curves: Tensor) -> "Gate":
        """Return the gate of elements of these strengths. The five learned ``curves`` correct it, and start at 0."""
        log_gains, stretches, log_shrinks, *dead_zones = curves_at(curves, STRENGTH_KNOTS, strengths)
        gains, spreads = torch.exp(log_gains + 0.5 * F.logsigmoid(6 * strengths - 1.5)), strengths.exp()
        sent_scales = spreads * gains * stretches.exp()
        signal = sent_scales * sent_scales
        shrinks = log_shrinks.exp() * signal / ((1 + signal) * gains)
        return cls(log_weights.exp(), spreads, gains, sent_scales, shrinks, (dead_zones[0], dead_zones[1]))

    def encode(self, residuals: Tensor) -> tuple[Tensor, Tensor]:
        """Return what is sent, and which elements are outliers."""
        weighted = residuals * self.weights
        is_outlier = weighted.detach().abs() > OUTLIER_SIZE * (1 + self.scales.detach().square())
        sent = weighted * self.gains * (1 - self.dead_zones[0] / (1 + (weighted / self.spreads).square()))
        return torch.where(is_outlier, weighted, sent), is_outlier

    def decode(self, z: Tensor, is_outlier: Tensor) -> Tensor:
        """Return the estimate of each residual, given the noisy sample of what was sent."""
        shrinks = self.shrinks * (1 - self.dead_zones[1] / (1 + z * z / (1 + self.scales.square())))
        estimates = z * torch.where(is_outlier, 1, shrinks) / self.weights
        return estimates - estimates.detach() * self._is_unsent(is_outlier)  # the gradient can still open a gate

    def likelihoods(self, sent: Tensor, is_outlier: Tensor) -> Tensor:
        """Return ``2 ** -bits`` for the results of ``encode``.

        An unsent element is free and an outlier has a fixed price. Both keep the gradient of the usual rate, without
        which their scales would never learn.
        """
        parts = [weight * gaussian_likelihoods(sent, self.scales * math.sqrt(factor)) for weight, factor in _MIXTURE]
        likelihoods = sum(parts[1:], parts[0])
        usual = likelihoods.detach()
        return likelihoods / torch.where(
            is_outlier, usual * 2**_OUTLIER_BITS, torch.where(self._is_unsent(is_outlier), usual, 1)
        )

    def pull_on_scales(self, residuals: Tensor) -> Tensor:
        """Return a surrogate gradient of the rate in each scale, in nats, which leads it to its residual's size.

        Behind a shut gate the true slope vanishes, so a scale that has fallen too far would never rise again, and in
        time all gates would shut. This is about the slope under plain noise, and acts as far as the gate is shut.
        """
        spreads = self.spreads.clamp_min(_LEAST_PULLED_SPREAD)
        misses = self.spreads.square() - (residuals * self.weights).square().clamp_max(_MOST_PULLING_SQUARE)
        return (
            (1 - self.gains.square()).clamp_min(0) * self.weights * misses * spreads / (1 + spreads.square()).square()
        )

    def shutness(self) -> Tensor:
        """Return 1 if every gate is shut, falling to 0 as the widest one opens."""
        return (1 - self.scales.detach().amax() / _OPEN_SCALE).clamp_min(0)

    def _is_unsent(self, is_outlier: Tensor) -> Tensor:
        return (self.scales < LEAST_SENT_SCALE) & ~is_outlier


def curves_at(curves: Tensor, knots: tuple[float, float], x: Tensor) -> list[Tensor]:
    """Return the value at ``x`` of each row of ``curves``, which holds its values at the knots."""
    places = ((x - knots[0]) / knots[1]).clamp(0, KNOTS - 1.001)
    below = places.detach().nan_to_num().long().flatten()
    shares, slopes = places.flatten() - below, curves.diff()
    is_learning = torch.is_grad_enabled() and curves.requires_grad and not torch.jit.is_tracing()
    rows = (_Lines.apply if is_learning else _Lines.forward)(curves[:, :-1], slopes, below, shares)
    return [row.view_as(x) for row in rows]


def _picked(table: Tensor, columns: Tensor) -> Iterator[Tensor]:
    if columns.is_cpu:  # row by row is faster there, and an accelerator prefers one kernel
        return (row.index_select(0, columns) for row in table)
    return iter(table.index_select(1, columns).unbind())


class _Lines(torch.autograd.Function):
    """Computes ``starts[:, columns] + slopes[:, columns] * shares``, as a tuple of rows.

    torch's own backward pass adds each element's gradient to its entry of the tables. On a GPU those are atomic
    additions to a few addresses, which run one after another. ``_sums_by_column`` has none.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(starts: Tensor, slopes: Tensor, columns: Tensor, shares: Tensor) -> tuple[Tensor, ...]:
        pairs = zip(_picked(starts, columns), _picked(slopes, columns), strict=True)
        return tuple(torch.addcmul(start, slope, shares) for start, slope in pairs)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Tensor, ...], output: Any) -> None:
        context.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(context: Any, *rows: Tensor) -> tuple[Tensor, Tensor, None, Tensor]:
        slopes, columns, shares = context.saved_tensors
        of_shares = torch.zeros_like(shares)
        for row, slope in zip(rows, _picked(slopes, columns), strict=True):
            of_shares = torch.addcmul(of_shares, row, slope)
        of_starts, of_slopes = _sums_by_column(columns, [*rows, *(row * shares for row in rows)]).chunk(2)
        return of_starts, of_slopes, None, of_shares


def _sums_by_column(columns: Tensor, rows: list[Tensor]) -> Tensor:
    """Return the sums of each row's elements that have the same number in ``columns``, for each such number.

    On the CPU that is a weighted histogram. Elsewhere it is a product with one-hot vectors, block by block.
    """
    if can_check_cheaply(columns) and len(columns) and not torch.is_grad_enabled():
        columns = columns.to(torch.uint8)
        return torch.stack([torch.bincount(columns, row, KNOTS - 1) for row in rows])
    padding = (0, -len(columns) % _BLOCK)
    blocks = F.pad(torch.stack(rows), padding).unflatten(1, (-1, _BLOCK)).transpose(0, 1)
    one_hot = F.pad(columns, padding).view(-1, _BLOCK, 1) == torch.arange(KNOTS - 1, device=columns.device)
    with torch.autocast(columns.device.type, enabled=False):
        return (blocks @ one_hot.to(blocks.dtype)).sum(0)
