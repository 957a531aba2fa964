"""The stages of a Gaussian pass before its search and after it, each as one kernel.

A call from Python takes several microseconds for each array that it is given. For a short pass that would be most of
the time, and it holds the lock that keeps other threads waiting.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_rcc.coding.arithmetic.kernels import Floats, Integers, ScaleBins, Singles, kernel
from torch_rcc.coding.arithmetic.randomness import Key
from torch_rcc.coding.entropy.adaptive import code_number, code_positions
from torch_rcc.coding.entropy.range_coder import Coder
from torch_rcc.coding.format.packets import Model
from torch_rcc.coding.format.trellis import FIRST_STRONG_BINS
from torch_rcc.coding.methods.trellis.active import Active, active_in, not_faint, with_silent_noise
from torch_rcc.coding.methods.trellis.cells.geometry import Geometry
from torch_rcc.coding.methods.trellis.cells.probabilities import Mixtures
from torch_rcc.coding.methods.trellis.check import sums_of, with_silent_counted
from torch_rcc.coding.methods.trellis.codebook.sizing import Targets
from torch_rcc.coding.methods.trellis.codebook.values import Picks
from torch_rcc.coding.methods.trellis.paths.coding import read_and_replay
from torch_rcc.coding.methods.trellis.paths.structure import Plan
from torch_rcc.coding.methods.trellis.weak import choose_split, outliers_in, plan_for, sample_of, targets_of, widened

_SPLIT, _OUTLIERS = int(Model.SPLIT), int(Model.OUTLIERS)


class SortedPass(NamedTuple):
    """A pass whose elements are sorted by how they are sent.

    Attributes:
        split: The index into ``FIRST_STRONG_BINS``.
        outliers: Their positions in the pass.
        path_bins: The scale bins of the active elements, with the outliers' widened.
        exact: The numbers of the active elements that go by dither.
        targets: Of the active elements that are weak, whose numbers are ``searched``.
    """

    active: Active
    split: int
    outliers: Integers
    path_bins: ScaleBins
    plan: Plan
    exact: Integers
    targets: Targets
    searched: NDArray[np.uint32]
    strong_y: Floats


@kernel
def sorted_pass(
    y: Floats,
    scale_bins: ScaleBins,
    kl_nats: float,
    split_sums: Floats,
    key: Key,
    state_bits: int,
    outlier_sigmas: float,
) -> SortedPass:
    active = active_in(y, scale_bins, kl_nats)
    split = choose_split(active.y, active.scale_bins, len(y), split_sums)
    first_strong = FIRST_STRONG_BINS[split]
    outliers = outliers_in(active.y, active.scale_bins, first_strong, kl_nats, outlier_sigmas)
    path_bins = widened(active.scale_bins, outliers)
    for i, number in enumerate(outliers):
        outliers[i] = active.elements[number]
    plan, exact = plan_for(active.elements, widened(scale_bins, outliers), first_strong, key, state_bits)
    targets, searched = targets_of(active.y, path_bins, first_strong)
    strong_y = np.empty(len(plan.strong))
    for member, number in enumerate(plan.strong):
        strong_y[member] = active.y[np.uint64(number)]
    return SortedPass(active, split, outliers, path_bins, plan, exact, targets, searched, strong_y)


@kernel
def sample_and_sums(
    active: Active,
    scale_bins: ScaleBins,
    path_bins: ScaleBins,
    split: int,
    values: Floats,
    picks: Picks,
    table: Singles,
    key: Key,
) -> tuple[Floats, Floats]:
    """Return the sample of a whole pass, given its path's ``values`` and ``picks``, and the sums that check it."""
    z = sample_of(values, path_bins, FIRST_STRONG_BINS[split])
    sums = with_silent_counted(sums_of(active.y, z, active.scale_bins), scale_bins)
    return with_silent_noise(z, active.elements, len(scale_bins), table, picks, key), sums


@kernel
def code_split_and_outliers(coder: Coder, split: int, outliers: Integers, size: int) -> tuple[int, Integers]:
    split = code_number(coder, np.int64(_SPLIT), split, np.int64(len(FIRST_STRONG_BINS) - 1))
    return split, code_positions(coder, np.int64(_OUTLIERS), outliers, size)


@kernel
def read_pass(
    coder: Coder,
    scale_bins: ScaleBins,
    past: Floats,
    tables: Mixtures,
    bands: NDArray[np.int32],
    geometry: Geometry,
    table: Singles,
    key: Key,
    state_bits: int,
) -> tuple[Floats, Integers, ScaleBins]:
    """Read a pass that went by a path. Return its sample, and the positions and scale bins of any that go by dither."""
    split, outliers = code_split_and_outliers(coder, np.int64(0), np.empty(0, np.int64), len(scale_bins))
    first_strong, scale_bins = FIRST_STRONG_BINS[split], widened(scale_bins, outliers)
    elements, path_bins = not_faint(scale_bins)
    plan, exact = plan_for(elements, scale_bins, first_strong, key, state_bits)
    values, picks = read_and_replay(coder, plan, past, tables, bands, geometry, table, key)
    exact_bins = np.empty(len(exact), np.int16)
    for i, number in enumerate(exact):
        exact[i], exact_bins[i] = elements[number], path_bins[number]
    z = sample_of(values, path_bins, first_strong)
    return with_silent_noise(z, elements, len(scale_bins), table, picks, key), exact, exact_bins
