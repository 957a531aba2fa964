"""The operations that the algorithms need on a distribution: its shape, its log density, and its n-th candidate."""

import math
import weakref
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch import distributions as td

from torch_rcc.errors import RCCError
from torch_rcc.sampling.generator import derive, uniforms

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
_CANDIDATES, _EXPONENTIALS, _COINS = range(3)  # labels of independent keys under one seed


def unwrap(distribution: Any) -> Any:
    """Return the distribution inside any ``Independent`` wrappers."""
    while isinstance(distribution, td.Independent):
        distribution = distribution.base_dist
    return distribution


def shape_of(distribution: td.Distribution) -> tuple[int, ...]:
    return (*distribution.batch_shape, *distribution.event_shape)


def double(parameter: Tensor) -> Tensor:
    """Return a tensor detached, on the CPU and in float64."""
    return parameter.detach().cpu().double()


def on_cpu(value: Any, copies: dict[int, Any] | None = None) -> Any:
    """Return a distribution, or any part of one, with its tensors on the CPU, where float64 is always to be had."""
    copies = {} if copies is None else copies
    if isinstance(value, Tensor):
        return value.detach().cpu()
    if type(value) in (list, tuple):
        return type(value)(on_cpu(part, copies) for part in value)
    if isinstance(value, weakref.ref):  # a transform's memory of its inverse, in older torch
        return None
    if isinstance(value, torch.nn.Module) or not isinstance(value, td.Distribution | td.Transform):
        return value
    if id(value) not in copies:  # a transform and its inverse hold each other
        copies[id(value)] = moved = object.__new__(type(value))
        vars(moved).update({name: on_cpu(part, copies) for name, part in vars(value).items()})
    return copies[id(value)]


def as_sample(values: Tensor, proposal: Any) -> Tensor:
    """Give ``values`` the dtype and device that ``proposal.sample()`` would."""
    base = unwrap(proposal)
    base = getattr(base, "base_dist", base)
    like = next(value for value in vars(base).values() if isinstance(value, Tensor))
    return values.to(like.dtype if values.is_floating_point() else values.dtype).to(like.device)


def exponentials(seed: int, indices: Indices) -> Floats:
    """Return the paper's ``S_n``: a standard exponential draw for each index."""
    return -np.log(uniforms(derive(seed, _EXPONENTIALS), indices))


def coins(seed: int, indices: Indices) -> Floats:
    """Return the uniform draw with which rejection sampling accepts or rejects each candidate."""
    return uniforms(derive(seed, _COINS), indices)


def candidate_uniforms(seed: int, indices: Indices, shape: tuple[int, ...]) -> Tensor:
    """Return the uniform numbers behind each candidate, of shape ``(len(indices), *shape)``."""
    size = math.prod(shape)
    counters = indices.astype(np.uint64)[:, None] * np.uint64(size) + np.arange(size, dtype=np.uint64)
    return torch.from_numpy(uniforms(derive(seed, _CANDIDATES), counters)).reshape(len(indices), *shape)


def class_probabilities(distribution: td.Categorical | td.Bernoulli) -> Tensor:
    """Return each class's probability, of shape ``(*batch, classes)``. Unlike in torch's ``log_prob``, it may be 0."""
    if isinstance(distribution, td.Bernoulli):
        return torch.stack([1 - double(distribution.probs), double(distribution.probs)], dim=-1)
    return double(distribution.probs) / double(distribution.probs).sum(-1, keepdim=True)


def quantile(distribution: Any, levels: Tensor) -> Tensor:
    """Return the inverse CDF of a factorised continuous distribution, in float64."""
    if isinstance(distribution, td.Normal):
        return double(distribution.loc) + double(distribution.scale) * torch.special.ndtri(levels)
    if isinstance(distribution, td.Uniform):
        return torch.lerp(double(distribution.low), double(distribution.high), levels)
    try:
        return double(on_cpu(distribution).icdf(levels))
    except (NotImplementedError, AttributeError):
        raise RCCError(
            f"{type(distribution).__name__} has no inverse CDF. A proposal must have one, or be a Categorical, "
            "Bernoulli or MultivariateNormal; hybrid coding needs one of both proposal and target"
        ) from None


def candidates(proposal: td.Distribution, seed: int, indices: Indices) -> Tensor:
    """Return the candidates at ``indices``, one in each row: the paper's ``simulate(n, p)`` for many ``n`` at once."""
    base, levels = unwrap(proposal), candidate_uniforms(seed, indices, shape_of(proposal))
    if isinstance(base, td.Bernoulli):
        values = (levels < double(base.probs)).double()
    elif isinstance(base, td.Categorical):
        running = class_probabilities(base).cumsum(-1)
        values = torch.searchsorted(running, (levels.movedim(0, -1) * running[..., -1:]).contiguous()).movedim(-1, 0)
    elif isinstance(base, td.MultivariateNormal):
        values = double(base.loc) + (double(base.scale_tril) @ torch.special.ndtri(levels)[..., None])[..., 0]
    else:
        values = quantile(base, levels)
    return as_sample(values, proposal)


@torch.no_grad()
def log_density(distribution: Any, values: Tensor) -> Floats:
    """Return the joint log density of each row of ``values``; minus infinity outside the support."""
    base, rows = unwrap(distribution), len(values)
    if isinstance(base, td.Categorical | td.Bernoulli):
        chances = class_probabilities(base)
        classes = values.cpu().long().reshape(rows, -1).T
        return chances.reshape(len(classes), -1).gather(1, classes).log().sum(0).numpy()
    result, inside = np.full(rows, -np.inf), torch.ones(rows, dtype=torch.bool, device=values.device)
    if isinstance(base, td.Distribution) and type(base).support is not td.Distribution.support:
        inside = base.support.check(values).reshape(rows, -1).all(1)  # type: ignore[union-attr]
    if inside.any():
        found = torch.as_tensor(base.log_prob(values[inside]))
        result[inside.cpu().numpy()] = double(found).reshape(int(inside.sum()), -1).sum(1).numpy()
    if np.isnan(result).any():
        raise RCCError(f"{type(base).__name__}.log_prob returned NaN for a candidate")
    return result
