"""Rejection sampling, and the greedy rejection sampler of Harsha et al. (2007).

With a limit, both take the last candidate if all before it were rejected.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import distributions as td

from torch_rcc.errors import RCCError
from torch_rcc.sampling.distributions import Floats, candidates, class_probabilities, coins, unwrap
from torch_rcc.sampling.random_coding import Search, Selection

_MOST_OUTCOMES = 1 << 22


def rs(search: Search) -> Selection:
    """Select by rejection sampling: accept the first candidate whose coin falls below ``w_min * q / p``."""
    index = 0
    for indices in search.batches():
        accepted = np.log(coins(search.seed, indices)) <= search.log_w_min - search.log_ratio(indices)
        index = int(indices[accepted.argmax() if accepted.any() else -1])
        if accepted.any():
            break
    return Selection(index, index)


def greedy(search: Search, target: Any, proposal: Any) -> Selection:
    """Select by the appendix's RS*: each step accepts as much as it can of the target's remaining mass."""
    q, p = _joint_probabilities(target), _joint_probabilities(proposal)
    support = np.flatnonzero(q)
    place_of = dict(zip(support.tolist(), range(len(support)), strict=True))
    remaining, p = q[support], p[support]  # the paper's q - q'
    classes, index = class_probabilities(unwrap(proposal)).shape[-1], 0
    for indices in search.batches():
        digits = candidates(proposal, search.seed, indices).cpu().long().reshape(len(indices), -1)
        outcomes = (digits * classes ** torch.arange(digits.shape[1] - 1, -1, -1)).sum(1).tolist()
        for index, outcome, coin in zip(indices.tolist(), outcomes, coins(search.seed, indices), strict=True):
            reached = remaining.sum() * p  # p': the chance of getting this far and drawing each outcome
            accepted = np.minimum(remaining, reached)  # a * p'
            place = place_of.get(outcome)
            if place is not None and coin * reached[place] <= accepted[place]:
                return Selection(index, index)
            remaining = remaining - accepted
    return Selection(index, index)


def _joint_probabilities(distribution: Any) -> Floats:
    base = unwrap(distribution)
    if not isinstance(base, td.Categorical | td.Bernoulli):
        raise RCCError(
            f"greedy needs Categorical or Bernoulli distributions, not {type(base).__name__}; use pfr or orc"
        )
    chances = class_probabilities(base)
    factors = chances.reshape(-1, chances.shape[-1]).numpy()
    if len(factors) * math.log(factors.shape[1]) > math.log(_MOST_OUTCOMES):
        raise RCCError(f"greedy lists every outcome, and there are {factors.shape[1]}^{len(factors)}; use pfr or orc")
    joint = np.ones(1)
    for factor in factors:
        joint = np.outer(joint, factor).ravel()
    return joint
