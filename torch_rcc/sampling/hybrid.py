"""Hybrid coding (Algorithm 2), with the set-up of the Gaussian appendix for any factorised pair.

The proposal's CDF, times ``M``, makes the proposal uniform on ``[0, M)``. The target is cut to a box
that fits within one unit there. Candidates are dithered quantisations of the box's centre.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as td

from torch_rcc.errors import RCCError
from torch_rcc.sampling.distributions import (
    Floats,
    Indices,
    as_sample,
    candidate_uniforms,
    double,
    log_density,
    on_cpu,
    quantile,
    shape_of,
    unwrap,
)

_MOST_CELLS = 1 << 23
_SCAN_POINTS = 512


def _cdf(proposal: Any, values: Tensor) -> Tensor:
    if isinstance(proposal, td.Normal):
        return torch.special.ndtr((values - double(proposal.loc)) / double(proposal.scale))
    support = proposal.support
    low, high = (
        torch.as_tensor(getattr(support, name, end)).cpu().double()
        for name, end in (("lower_bound", -math.inf), ("upper_bound", math.inf))
    )
    return double(on_cpu(proposal).cdf(values.clamp(low, high)))


def _widest_share(proposal: Any, width: Tensor) -> Tensor:
    """Return the most mass that the proposal puts on any interval of ``width``, wherever the target lies."""
    levels = (torch.arange(1, _SCAN_POINTS).double() / _SCAN_POINTS).view(-1, *[1] * width.ndim)
    middles = quantile(proposal, levels.expand(-1, *width.shape))  # the median is one of them
    middles = torch.cat([middles, middles + width / 2, middles - width / 2])
    return (_cdf(proposal, middles + width / 2) - _cdf(proposal, middles - width / 2)).amax(0)


@dataclass(frozen=True)
class CdfGrid:
    """The law of hybrid coding's candidates, the paper's r_x: uniform on a unit cube that holds the target's box.

    Attributes:
        kept: The target's mass inside the box, ``1 - theta``.
        centre: The middle of the cube.
    """

    target: Any
    proposal: Any
    low: Tensor
    high: Tensor
    kept: float
    cells_per_axis: Tensor
    centre: Tensor

    @classmethod
    def between(cls, target: Any, proposal: Any, truncation: float, cells_per_axis: Any = None) -> "CdfGrid":
        """Return the grid for this pair, with a mass of ``truncation`` cut from the target unless that is uniform."""
        shape, q, p = shape_of(proposal), unwrap(target), unwrap(proposal)
        kept = 1.0 if isinstance(q, td.Uniform) else 1 - truncation
        tail = torch.full(shape, (1 - kept ** (1 / math.prod(shape))) / 2, dtype=torch.float64)
        low, high = quantile(q, tail), quantile(q, 1 - tail)
        if cells_per_axis is None:
            # The margin keeps M from depending on rounding where the share is exactly 1 / M.
            cells_per_axis = (1 / _widest_share(p, high - low) + 1e-4).floor().clamp(1, _MOST_CELLS).long()
        cells_per_axis = checked_cells_per_axis(cells_per_axis).expand(shape)
        first, last = cells_per_axis * _cdf(p, low), cells_per_axis * _cdf(p, high)
        if (last - first > 1 + 2e-4).any():
            raise RCCError(
                f"the target spans {float((last - first).max()):.4g} cells and must fit in one; lower cells_per_axis"
            )
        centre = torch.minimum(((first + last) / 2).clamp_min(0.5), cells_per_axis - 0.5)
        return cls(target, proposal, low, high, kept, cells_per_axis, centre)

    @property
    def log2_cells(self) -> float:
        return float(self.cells_per_axis.double().log2().sum())

    def fits_support(self) -> bool:
        """Tell whether the corners of the target's box lie within the proposal's support."""
        corners = as_sample(torch.stack([self.low, self.high]), self.proposal)
        return bool(np.isfinite(log_density(self.proposal, corners)).all())

    def cells(self, seed: int, indices: Indices) -> Tensor:
        """Return ``K_n = round(c - U_n)``."""
        return torch.round(self.centre - candidate_uniforms(seed, indices, tuple(self.centre.shape))).long()

    def log_ratio(self, seed: int, indices: Indices) -> Floats:
        """Return log(r / q) at the candidates. Within the cube, r is the proposal times the number of cells."""
        samples = reconstruct(self.proposal, self.cells(seed, indices), self.cells_per_axis, seed, indices)
        inside = ((double(samples) >= self.low) & (double(samples) <= self.high)).reshape(len(indices), -1).all(1)
        log_target = np.where(inside.numpy(), log_density(self.target, samples) - math.log(self.kept), -np.inf)
        return log_density(self.proposal, samples) + self.log2_cells * math.log(2) - log_target


def checked_cells_per_axis(value: Any) -> Tensor:
    counts = torch.as_tensor(value).cpu()
    if counts.is_floating_point() or (counts < 1).any() or (counts > _MOST_CELLS).any():
        raise RCCError(f"cells_per_axis must be whole numbers from 1 to {_MOST_CELLS}, not {value!r}")
    return counts.long()


def reconstruct(proposal: Any, cells: Tensor, cells_per_axis: Tensor, seed: int, indices: Indices) -> Tensor:
    """Return ``Z_n = K_n + U_n``, taken back through the proposal's inverse CDF."""
    levels = (cells + candidate_uniforms(seed, indices, shape_of(proposal))) / cells_per_axis
    return as_sample(quantile(unwrap(proposal), levels.clamp_max(1 - 2.0**-53)), proposal)
