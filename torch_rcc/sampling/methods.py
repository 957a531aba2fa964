"""``encode`` and ``decode``, the entry points to every algorithm."""

import math
from typing import Any, Literal, get_args

import numpy as np
from torch import Tensor
from torch import distributions as td

from torch_rcc.errors import RCCError, check_integer
from torch_rcc.sampling import dithering, hybrid, ratios
from torch_rcc.sampling.budget import choose_limit
from torch_rcc.sampling.code import Code
from torch_rcc.sampling.distributions import (
    Floats,
    Indices,
    as_sample,
    candidates,
    class_probabilities,
    log_density,
    shape_of,
    unwrap,
)
from torch_rcc.sampling.generator import LARGEST_SEED
from torch_rcc.sampling.random_coding import Search, mrc, orc, pfr
from torch_rcc.sampling.rejection import greedy, rs
from torch_rcc.sampling.zipf import LARGEST

Method = Literal["rs", "greedy", "mrc", "pfr", "orc", "dither", "hybrid"]
_SEARCHES = {"rs": rs, "mrc": mrc, "pfr": pfr, "orc": orc}


def encode(
    target: Any,
    proposal: td.Distribution,
    method: Method = "orc",
    seed: int = 0,
    max_candidates: int | None = None,
    w_min: float | None = None,
    *,
    truncation: float = 1e-4,
    cells_per_axis: Any = None,
) -> Code:
    """Choose a sample of ``target`` that a receiver who has ``proposal`` and ``seed`` can be told.

    Args:
        target: A torch distribution, or anything with a ``log_prob`` that takes a batch of candidates.
        max_candidates: By default ``mrc`` and ``orc`` take ``2 ** (KL + 8)``, at least 1,024, and the others
            as many as an exact sample needs.
        w_min: A lower bound on ``proposal / target``. By default it is derived where a formula is known.
        truncation: ``hybrid``: the mass that is cut from the target's tails, the paper's theta.
        cells_per_axis: ``hybrid``: M. By default the largest that fits the target wherever it lies.
    """
    _check_arguments(target, proposal, method, max_candidates, w_min, truncation)
    seed = check_integer("seed", seed, 0, LARGEST_SEED)
    if method == "dither":
        cells, step = dithering.quantise(target, seed)
        return Code(1, as_sample(dithering.reconstruct(cells, step, seed), proposal), 1, cells, step=step)
    w_min = (ratios.derive_w_min(target, proposal) or 0.0) if w_min is None else w_min
    kl_bits, size = ratios.kl_bits(target, proposal), math.prod(shape_of(proposal))
    if method == "hybrid":
        return _encode_hybrid(
            hybrid.CdfGrid.between(target, proposal, truncation, cells_per_axis),
            seed,
            max_candidates,
            kl_bits,
            w_min,
        )

    def log_ratio(indices: Indices) -> Floats:
        values = candidates(proposal, seed, indices)
        with np.errstate(invalid="ignore"):  # a candidate can round onto the open end of both supports
            return np.nan_to_num(
                log_density(proposal, values) - log_density(target, values),
                nan=np.inf,
                posinf=np.inf,
                neginf=np.inf,
            )

    search = Search(log_ratio, size, seed, choose_limit(method, max_candidates, kl_bits, w_min), w_min)
    index, iterations = greedy(search, target, proposal) if method == "greedy" else _SEARCHES[method](search)
    return Code(index, decode(index, proposal, seed), iterations)


def _encode_hybrid(
    grid: hybrid.CdfGrid, seed: int, max_candidates: int | None, kl_bits: float | None, w_min: float
) -> Code:
    # Against the grid's law, the KL is smaller by log2(prod(M)), and the bound is larger by prod(M).
    w_min = 2 ** min(0.0, math.log2(w_min * grid.kept) + grid.log2_cells) if w_min else 0.0
    if kl_bits == math.inf and grid.fits_support():  # only the tails, which are cut off, lay outside
        kl_bits = None
    kl_bits = None if kl_bits is None else max(0.0, kl_bits - grid.log2_cells)
    limit = choose_limit("hybrid", max_candidates, kl_bits, w_min)
    index, iterations = orc(
        Search(lambda indices: grid.log_ratio(seed, indices), grid.centre.numel(), seed, limit, w_min)
    )
    cells = grid.cells(seed, np.array([index]))[0]
    sample = decode(Code(index, cells=cells, cells_per_axis=grid.cells_per_axis), grid.proposal, seed)
    return Code(index, sample, iterations, cells, grid.cells_per_axis)


def decode(index: int | Code, proposal: td.Distribution, seed: int = 0) -> Tensor:
    """Return the sample, in O(1) whatever the index. ``hybrid`` and ``dither`` need the whole ``Code``."""
    _check_proposal(proposal)
    code, seed = (
        index if isinstance(index, Code) else Code(index),
        check_integer("seed", seed, 0, LARGEST_SEED),
    )
    indices = np.array([check_integer("index", code.index, 1, LARGEST)])
    if code.cells is not None and code.cells.shape != shape_of(proposal):
        raise RCCError(
            f"the code has cells of shape {tuple(code.cells.shape)}, and the proposal has {shape_of(proposal)}"
        )
    if code.cells is not None and code.step is not None:
        return as_sample(dithering.reconstruct(code.cells, code.step, seed), proposal)
    if code.cells is not None and code.cells_per_axis is not None:
        return hybrid.reconstruct(proposal, code.cells, code.cells_per_axis, seed, indices)[0]
    return candidates(proposal, seed, indices)[0]


def _check_proposal(proposal: Any) -> None:
    if not isinstance(proposal, td.Distribution):
        raise RCCError(f"the proposal must be a torch distribution, not {type(proposal).__name__}")


def _check_arguments(
    target: Any,
    proposal: Any,
    method: str,
    max_candidates: int | None,
    w_min: float | None,
    truncation: float,
) -> None:
    _check_proposal(proposal)
    if method not in get_args(Method):
        raise RCCError(f"unknown method {method!r}; choose from {', '.join(get_args(Method))}")
    if not hasattr(target, "log_prob"):
        raise RCCError(f"the target must have a log_prob method, and {type(target).__name__} has none")
    if isinstance(target, td.Distribution) and shape_of(target) != shape_of(proposal):
        raise RCCError(
            f"the target has shape {shape_of(target)} and the proposal has {shape_of(proposal)}; they must match"
        )
    q, p = unwrap(target), unwrap(proposal)
    classes = [
        class_probabilities(d).shape[-1] if isinstance(d, td.Categorical | td.Bernoulli) else None for d in (q, p)
    ]
    if classes[0] is not None and classes[0] != classes[1]:
        raise RCCError(f"the target has {classes[0]} classes, so the proposal must too")
    if max_candidates is not None:
        check_integer("max_candidates", max_candidates, 1, LARGEST)
    if w_min is not None and not 0 <= w_min <= 1:
        raise RCCError(f"w_min bounds a ratio of densities from below, so it lies from 0 to 1, not at {w_min!r}")
    if not 0 < truncation < 1:
        raise RCCError(f"truncation is a probability above 0 and below 1, not {truncation!r}")
