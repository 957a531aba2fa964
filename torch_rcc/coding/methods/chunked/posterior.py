"""Coding in chunks of Gaussians whose means and scales the decoder does not know, under a standard normal prior.

Chunks go by ordered random coding or, given a bound on the scale, by hybrid coding. An element that
would be slow to search (far narrower than its candidates, wider than the prior, or far out) is
escaped: it names a power of two above its scale and goes by hybrid coding on a grid of that size,
at a cost in time that does not depend on its KL.
"""

import numpy as np

from torch_rcc.coding.arithmetic import portable
from torch_rcc.coding.arithmetic.kernels import Floats, Integers
from torch_rcc.coding.arithmetic.priors import Prior, scale_bins_of
from torch_rcc.coding.arithmetic.randomness import Key, subkey
from torch_rcc.coding.entropy.symbols import SymbolReader, SymbolWriter
from torch_rcc.coding.format.chunked import (
    CELL_KL_BITS,
    CELL_WIDTH,
    EXPONENTS,
    FINEST_EXPONENT,
    MOST_MEAN_BITS,
    STEPS_PER_BIT,
)
from torch_rcc.coding.methods.chunked.chunks import ChunkPlan, read_plan, write_plan
from torch_rcc.coding.methods.chunked.search import (
    look_up,
    normal_candidates,
    read_indices,
    search_dithers,
    search_normal,
    uniform_candidates,
)
from torch_rcc.coding.methods.dither import Grid
from torch_rcc.coding.methods.hybrid import decode_on_grid, encode_on_grid
from torch_rcc.coding.methods.orc import OUTLIER_SIGMAS
from torch_rcc.coding.settings import Settings

_NARROWEST = 1 / 16  # as a share of the prior's scale, or of the bound
_WIDEST = 1.2  # wider targets reach where the prior has no candidates


def _standard(count: int) -> Prior:
    return Prior(scale_bins_of(np.ones(count)))


def _escape_steps(exponents: Integers) -> Floats:
    return np.ldexp(CELL_WIDTH, (exponents + FINEST_EXPONENT).astype(np.int32))


def _winning_grid(plan: ChunkPlan, indices: Integers, key: Key, bound: float) -> Grid:
    return Grid.of(look_up(uniform_candidates(), key, plan.spread(indices)), CELL_WIDTH * bound)


def _write_plan(
    writer: SymbolWriter, means: Floats, scales: Floats, settings: Settings, bound: float
) -> tuple[ChunkPlan, Integers]:
    """Return the chunks, and how many candidates each searches."""
    if bound:
        kl_bits, escapes = CELL_KL_BITS + np.log2(bound / scales), scales < _NARROWEST * bound
    else:
        kl_bits = (means**2 + scales**2 - 1) / (2 * portable.LN2) - np.log2(scales)
        escapes = (scales < _NARROWEST) | (scales > _WIDEST) | (np.abs(means) > OUTLIER_SIGMAS)
    mean_steps = round(STEPS_PER_BIT * kl_bits[~escapes].sum() / max(1, np.count_nonzero(~escapes)))
    writer.number("the mean KL", mean_steps)
    plan = write_plan(writer, kl_bits, escapes, np.full(len(means), mean_steps / STEPS_PER_BIT), settings)
    return plan, plan.candidate_counts(kl_bits, settings)


def representable(means: Floats, scales: Floats) -> Floats:
    """Return ``scales``, raised where float64 could not hold such fine noise beside the mean."""
    return np.maximum(scales, 2.0**FINEST_EXPONENT * np.maximum(1, np.abs(means)))


def encode(writer: SymbolWriter, means: Floats, scales: Floats, key: Key, settings: Settings, bound: float) -> Floats:
    """Return a sample of ``N(means, scales**2)``. ``bound`` is 0, or at least as large as every scale."""
    means = means.ravel()
    scales = representable(means, scales.ravel())
    plan, counts = _write_plan(writer, means, scales, settings, bound)
    mean, scale, z = means[plan.members], scales[plan.members], np.empty(len(means))
    if bound:
        step = CELL_WIDTH * bound
        indices = search_dithers(mean / step, (step / scale) ** 2 / 2, plan.bounds, counts, key)
        writer.numbers("indices", indices)
        z[plan.members] = _winning_grid(plan, indices, key, bound).encode(writer, mean, _standard(len(mean)))
    else:
        indices = search_normal(mean / scale**2, (1 / scale**2 - 1) / 2, plan.bounds, counts, key)
        writer.numbers("indices", indices)
        z[plan.members] = look_up(normal_candidates(), key, plan.spread(indices))

    mean, scale = means[plan.escaped], scales[plan.escaped]
    exponents = np.frexp(scale)[1].astype(np.int64) - FINEST_EXPONENT
    writer.learned("exponents", exponents, EXPONENTS)
    grid = (_escape_steps(exponents), _standard(len(mean)), subkey(key, 1), settings, CELL_KL_BITS + 1)
    z[plan.escaped] = encode_on_grid(writer, mean, scale, *grid)
    return z


def decode(reader: SymbolReader, count: int, key: Key, settings: Settings, bound: float) -> Floats:
    mean_steps = reader.number("the mean KL", MOST_MEAN_BITS * STEPS_PER_BIT)
    plan = read_plan(reader, np.full(count, mean_steps / STEPS_PER_BIT), settings)
    indices, z = read_indices(reader, "indices", len(plan.bounds) - 1), np.empty(count)
    if bound:
        z[plan.members] = _winning_grid(plan, indices, key, bound).decode(reader, _standard(len(plan.members)))
    else:
        z[plan.members] = look_up(normal_candidates(), key, plan.spread(indices))

    exponents = reader.learned("exponents", len(plan.escaped), EXPONENTS)
    grid = (_escape_steps(exponents), _standard(len(exponents)), subkey(key, 1), settings, CELL_KL_BITS + 1)
    z[plan.escaped] = decode_on_grid(reader, *grid)
    return z
