"""Gaussians whose means and scales the decoder does not know, under a standard normal prior.

Chunks go by ordered random coding or, given a bound on the scale, by hybrid coding. An element that
would be slow to search (far narrower than its candidates, wider than the prior, or far out) is
escaped: it names a power of two above its scale and goes by hybrid coding on a grid of that size,
at a cost in time that does not depend on its KL.
"""

import numpy as np

from torch_rcc.coding.arithmetic import portable
from torch_rcc.coding.arithmetic.kernels import Floats, Integers
from torch_rcc.coding.arithmetic.priors import Prior, grades_of
from torch_rcc.coding.arithmetic.randomness import Key, subkey
from torch_rcc.coding.entropy.symbols import Reader, Writer
from torch_rcc.coding.methods.chunked.chunks import Plan, read_plan, write_plan
from torch_rcc.coding.methods.chunked.search import (
    look_up,
    normal_candidates,
    read_indices,
    search_dithers,
    search_normal,
    uniform_candidates,
)
from torch_rcc.coding.methods.dither import Grid
from torch_rcc.coding.methods.hybrid import CELL_KL_BITS, CELL_WIDTH, decode_on_grid, encode_on_grid
from torch_rcc.coding.methods.orc import OUTLIER_SIGMAS
from torch_rcc.coding.settings import Settings

_NARROWEST = 1 / 16  # as a share of the prior's scale, or of the bound
_WIDEST = 1.2  # wider targets reach where the prior has no candidates
_FINEST_EXPONENT = -50  # float64 cannot hold noise much finer than this beside a mean near 1
_EXPONENTS = 96
_STEPS_PER_BIT = 64  # of the mean KL, which the encoder sends so that both sides cut alike
_MOST_MEAN_BITS = 64


def _standard(count: int) -> Prior:
    return Prior(grades_of(np.ones(count)))


def _escape_steps(exponents: Integers) -> Floats:
    return np.ldexp(CELL_WIDTH, (exponents + _FINEST_EXPONENT).astype(np.int32))


def _winning_grid(plan: Plan, indices: Integers, key: Key, bound: float) -> Grid:
    return Grid.of(look_up(uniform_candidates(), key, plan.spread(indices)), CELL_WIDTH * bound)


def _write_plan(
    writer: Writer, means: Floats, scales: Floats, settings: Settings, bound: float
) -> tuple[Plan, Integers]:
    """Return the chunks, and how many candidates each searches."""
    if bound:
        kl_bits, escapes = CELL_KL_BITS + np.log2(bound / scales), scales < _NARROWEST * bound
    else:
        kl_bits = (means**2 + scales**2 - 1) / (2 * portable.LN2) - np.log2(scales)
        escapes = (scales < _NARROWEST) | (scales > _WIDEST) | (np.abs(means) > OUTLIER_SIGMAS)
    mean_steps = round(_STEPS_PER_BIT * kl_bits[~escapes].sum() / max(1, np.count_nonzero(~escapes)))
    writer.number("the mean KL", mean_steps)
    plan = write_plan(writer, kl_bits, escapes, np.full(len(means), mean_steps / _STEPS_PER_BIT), settings)
    return plan, plan.candidate_counts(kl_bits, settings)


def representable(means: Floats, scales: Floats) -> Floats:
    return np.maximum(scales, 2.0**_FINEST_EXPONENT * np.maximum(1, np.abs(means)))


def encode(writer: Writer, means: Floats, scales: Floats, key: Key, settings: Settings, bound: float) -> Floats:
    """Return a sample of ``N(means, scales**2)``. ``bound`` is 0, or at least as large as every scale."""
    scales = representable(means, scales)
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
    exponents = np.frexp(scale)[1].astype(np.int64) - _FINEST_EXPONENT
    writer.learned("exponents", exponents, _EXPONENTS)
    grid = (_escape_steps(exponents), _standard(len(mean)), subkey(key, 1), settings, CELL_KL_BITS + 1)
    z[plan.escaped] = encode_on_grid(writer, mean, scale, *grid)
    return z


def decode(reader: Reader, count: int, key: Key, settings: Settings, bound: float) -> Floats:
    mean_steps = reader.number("the mean KL", _MOST_MEAN_BITS * _STEPS_PER_BIT)
    plan = read_plan(reader, np.full(count, mean_steps / _STEPS_PER_BIT), settings)
    indices, z = read_indices(reader, "indices", len(plan.bounds) - 1), np.empty(count)
    if bound:
        z[plan.members] = _winning_grid(plan, indices, key, bound).decode(reader, _standard(len(plan.members)))
    else:
        z[plan.members] = look_up(normal_candidates(), key, plan.spread(indices))

    exponents = reader.learned("exponents", len(plan.escaped), _EXPONENTS)
    grid = (_escape_steps(exponents), _standard(len(exponents)), subkey(key, 1), settings, CELL_KL_BITS + 1)
    z[plan.escaped] = decode_on_grid(reader, *grid)
    return z
