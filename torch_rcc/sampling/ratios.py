"""Measures of how far a target is from its proposal: the KL, and w_min, the least value of p / q."""

import math
from typing import Any

import torch
from torch import Tensor
from torch import distributions as td

from torch_rcc.sampling.distributions import class_probabilities, double, unwrap

_DISCRETE = (td.Categorical, td.Bernoulli)
_GAUSSIAN = (td.Normal, td.MultivariateNormal)


def kl_bits(target: Any, proposal: Any) -> float | None:
    """Return the KL, if it has a known form."""
    q, p = unwrap(target), unwrap(proposal)
    if isinstance(q, _DISCRETE) and isinstance(p, _DISCRETE):
        chances = class_probabilities(q)
        nats = torch.xlogy(chances, chances) - torch.xlogy(chances, class_probabilities(p))
    else:
        try:
            nats = td.kl_divergence(*_alike(q, p))
        except NotImplementedError:
            return None
    return max(0.0, float(nats.detach().sum()) / math.log(2))


def derive_w_min(target: Any, proposal: Any) -> float | None:
    """Return the infimum of p / q: 0 if the ratio is unbounded, and None if no formula is known."""
    q, p = _alike(unwrap(target), unwrap(proposal))
    if isinstance(q, _DISCRETE) and isinstance(p, _DISCRETE):
        chances = class_probabilities(q)
        logs = (class_probabilities(p) / chances).masked_fill(chances == 0, math.inf).amin(-1).log()
    elif isinstance(q, td.Normal) and isinstance(p, td.Normal):
        logs = _between_normals(double(q.loc) - double(p.loc), double(q.scale), double(p.scale))
    elif isinstance(q, td.MultivariateNormal) and isinstance(p, td.MultivariateNormal):
        logs = _between_multivariate_normals(q, p)
    elif isinstance(q, td.Uniform) and isinstance(p, td.Uniform):
        inside = ((q.low >= p.low) & (q.high <= p.high)).cpu()
        logs = (inside * double(q.high - q.low) / double(p.high - p.low)).log()
    elif isinstance(q, td.Uniform) and isinstance(p, td.Normal | td.Laplace):
        logs = double(torch.minimum(p.log_prob(q.low), p.log_prob(q.high)) + (q.high - q.low).log())
    elif isinstance(q, td.Laplace | td.Normal) and isinstance(p, td.Laplace):
        logs = _under_laplace(q, double(q.loc - p.loc).abs(), double(q.scale), double(p.scale))
    else:
        return None
    total = float(logs.sum())
    return 0.0 if total == -math.inf else math.exp(min(max(total, -700.0), 0.0))


def _alike(q: Any, p: Any) -> tuple[Any, Any]:
    """Make both multivariate if one of two Gaussians is."""
    if isinstance(q, _GAUSSIAN) and isinstance(p, _GAUSSIAN) and type(q) is not type(p):
        q, p = (
            td.MultivariateNormal(d.loc, scale_tril=d.scale.diag_embed()) if isinstance(d, td.Normal) else d
            for d in (q, p)
        )
    return q, p


def _between_normals(shift: Tensor, narrow: Tensor, wide: Tensor) -> Tensor:
    """Return the least log(p / q). By the paper's appendix it lies at ``shift * wide**2 / (wide**2 - narrow**2)``."""
    gap = wide**2 - narrow**2
    logs = (narrow / wide).log() - shift**2 / (2 * gap)
    return torch.where(gap > 0, logs, torch.where((gap == 0) & (shift == 0), 0.0, -math.inf))


def _between_multivariate_normals(q: td.MultivariateNormal, p: td.MultivariateNormal) -> Tensor:
    """Return the least log(p / q) along each principal axis of the target, once the proposal is whitened."""
    whiten = torch.linalg.inv(double(p.scale_tril))
    axes, scales, _ = torch.linalg.svd(whiten @ double(q.scale_tril))
    shift = (axes.mT @ whiten @ double(q.loc - p.loc)[..., None])[..., 0]
    same = ((scales - 1).abs() < 1e-9) & (shift.abs() < 1e-9)
    return _between_normals(shift, scales, torch.ones_like(scales)).masked_fill(same, 0)


def _under_laplace(q: td.Laplace | td.Normal, shift: Tensor, scale: Tensor, wide: Tensor) -> Tensor:
    at_mode = -shift / wide - (2 * wide).log()
    if isinstance(q, td.Laplace):
        return torch.where(scale <= wide, at_mode + (2 * scale).log(), -math.inf)
    return at_mode + (scale * math.sqrt(2 * math.pi)).log() - (scale / wide) ** 2 / 2
