"""Finding a path whose values are a sample of the targets. None of this is part of the format.

The best path's score falls short of a true sample's if the path has too few raw bits, and overshoots if it has too
many. The encoder predicts the number, and searches again if the result is measurably off. A short path tells little, so
what it gets wrong changes the *lean*: an amount of choice that is added to each of the string's later paths.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_rcc.coding.arithmetic.kernels import Floats, Singles, inline, kernel, scratch
from torch_rcc.coding.arithmetic.portable import LN2
from torch_rcc.coding.arithmetic.randomness import Key, derived, subkey, uniform
from torch_rcc.coding.arithmetic.threads import run_in_parallel
from torch_rcc.coding.entropy.packets import PacketWriter
from torch_rcc.coding.format.trellis import CELL_SLACK_NATS, STAGES_PER_BLOCK
from torch_rcc.coding.methods.chunked.search import unsearched_normals
from torch_rcc.coding.methods.trellis.cells.geometry import Geometry, geometry_at
from torch_rcc.coding.methods.trellis.cells.slack import missing_nats, needed_nats
from torch_rcc.coding.methods.trellis.cells.tuning import CellTables
from torch_rcc.coding.methods.trellis.codebook.sizing import CodebookTuning, Shortfall, Targets, costs_of, shortfall
from torch_rcc.coding.methods.trellis.codebook.terms import Steps, search_table, sort_by_step
from torch_rcc.coding.methods.trellis.codebook.values import Picks, table
from torch_rcc.coding.methods.trellis.paths.coding import notch_for, past_lengths, raw_bits_at
from torch_rcc.coding.methods.trellis.paths.structure import ENTRIES, Plan, Replayed, TrellisPath, empty_path, replay
from torch_rcc.coding.methods.trellis.paths.viterbi import search_block

_BLUR = 7  # the label of its key
# Each tolerance is a share, plus a number of standard errors.
_TOLERATED_SCORE, _TOLERATED_POWER, _TOLERATED_TILT = (0.006, 2.5), (0.01, 2.5), (0.03, 2.5)
_END_NATS, _MOST_END_NATS = 0.36, 1.95  # chosen so that strings of one short pass have a slope of 1
_LEAST_TELLING_VARIANCE = 16.0  # of the score's part in the noise's power; below it, chance hides any error
_LEAN_RATE, _MOST_LEAN = 1 / 8, 2.0


class Request(NamedTuple):
    """What a path is to send, and the constants by which it is searched.

    Attributes:
        targets: The laws of the codebook's elements ``searched``. Its others get values that ignore their targets.
        strong_y: Of the plan's strong elements.
    """

    targets: Targets
    searched: NDArray[np.uint32]
    strong_y: Floats
    codebook_tuning: CodebookTuning
    cell_tables: CellTables


class Found(NamedTuple):
    """The result of a search: the path, the notch that names its length, and the fields of ``Replayed``."""

    path: TrellisPath
    notch: int
    values: Floats
    picks: Picks


class _PlannedSearch(NamedTuple):
    """A path that is still to be searched, with the terms of its steps.

    Attributes:
        variance: Of a true sample's score.
        leverage: The nats of choice that a unit of lean adds.
        surplus: The choice that the cells alone offer beyond what is needed, for each unit of their variance.
    """

    path: TrellisPath
    notch: int
    steps: Steps
    variance: float
    leverage: float
    surplus: float


def fill_path(plan: Plan, request: Request, steps: Steps, path: TrellisPath, key: Key) -> None:
    """Make ``path`` the cheapest of those that have its length."""
    most_stages = (len(path.crossings) + len(path.cells)) // len(path.starts) + 1
    given = plan, geometry_at(CELL_SLACK_NATS), request.cell_tables, request.strong_y, steps, search_table(), key

    def work(number: int) -> None:
        with scratch((most_stages << plan.state_bits) // 32) as decisions:
            search_block(*given, number, decisions, path)

    run_in_parallel(work, range(len(path.starts)))


def find_path(writer: PacketWriter, role: str, plan: Plan, request: Request, key: Key, searches: int = 5) -> Found:
    """Search for a faithful path. ``role`` names the string's earlier paths that are like this one."""
    past, lean = past_lengths(writer, role), writer.remembered(f"lean of {role}", 1)
    targets, searched, strong_y, tuning, tables = request
    geometry, more_nats = geometry_at(CELL_SLACK_NATS), 0.0
    for _ in range(searches):
        attempt = _next_attempt(plan, targets, searched, strong_y, tuning, tables.needs, past, lean, more_nats, key)
        aimed = _blurred(request, attempt.surplus, key) if attempt.surplus else request
        fill_path(plan, aimed, attempt.steps, attempt.path, key)
        replayed, weak, missing = _judged(
            plan, targets, searched, strong_y, attempt.path, geometry, table(plan.is_dither), key
        )
        retuned, variance = _retuned(tuning, weak), attempt.variance + 1
        if retuned is tuning and _is_tolerable(missing / variance, variance, _TOLERATED_SCORE):
            break
        # Where the noise is much too strong, the bits that it lacks grow only as the log of its power.
        more_nats += variance * math.log1p(missing / variance) if missing > 0 else missing
        tuning = retuned
    lean[0] = min(max(lean[0] + _LEAN_RATE * missing / attempt.leverage, -_MOST_LEAN), _MOST_LEAN)
    return Found(attempt.path, attempt.notch, *replayed)


@kernel
def _next_attempt(
    plan: Plan,
    targets: Targets,
    searched: NDArray[np.uint32],
    strong_y: Floats,
    tuning: CodebookTuning,
    needs: Floats,
    past: Floats,
    lean: Floats,
    more_nats: float,
    key: Key,
) -> _PlannedSearch:
    """Choose a path's length, with ``more_nats`` of choice than is predicted, and work out its steps."""
    cell_nats, cell_variance = needed_nats(needs, strong_y, plan.strong_bins)
    costs, weak_nats, weak_variance = costs_of(targets, tuning)
    variance = weak_variance + cell_variance
    leverage = 1 + math.sqrt(variance) / 4
    extra_nats = _end_nats(weak_nats / LN2 + len(plan.strong), variance) + leverage * lean[0] + more_nats
    spare_nats = max(-cell_nats - extra_nats * cell_variance / (variance + 1e-9), 0.0)
    # A first path has none before it to make up for, so it is rounded at random, and is right on average.
    rounding = 0.5 if past[1] else uniform(key, np.int64(1))
    notch = notch_for(plan, past, (weak_nats + cell_nats + extra_nats + spare_nats) / LN2, rounding)
    path, entries = empty_path(plan, raw_bits_at(plan, past, notch)), derived(key, ENTRIES)
    steps = sort_by_step(costs, plan.is_dither, searched, plan.elements, plan.places, entries, len(path.crossings))
    return _PlannedSearch(path, notch, steps, variance, leverage, spare_nats / cell_variance if spare_nats else 0.0)


@kernel
def _judged(
    plan: Plan,
    targets: Targets,
    searched: NDArray[np.uint32],
    strong_y: Floats,
    path: TrellisPath,
    geometry: Geometry,
    values: Singles,
    key: Key,
) -> tuple[Replayed, Shortfall, float]:
    """Return what a path gives the elements, how its weak ones fall short, and the nats that all of them lack."""
    replayed = replay(plan, path, geometry, values, key)
    weak = shortfall(targets, replayed.values, searched)
    strong_nats = missing_nats(strong_y, plan.strong_bins, replayed.values, plan.strong)
    return replayed, weak, weak.mean_nats + weak.power_nats + strong_nats


@inline
def _end_nats(stages: float, variance: float) -> float:
    """Return the choice that the ends of a path's blocks waste."""
    return (1 + stages // STAGES_PER_BLOCK) * min(_END_NATS * math.log1p(4 * variance), _MOST_END_NATS)


def _blurred(request: Request, surplus: float, key: Key) -> Request:
    """Add to the strong ``y`` the noise that their sample would lack, where the cells alone offer too much choice."""
    noise = unsearched_normals(subkey(key, _BLUR), len(request.strong_y))
    return request._replace(strong_y=request.strong_y + math.sqrt(1 - math.exp(-surplus)) * noise)


def _is_tolerable(error: float, variance: float, tolerance: tuple[float, float]) -> bool:
    return bool(abs(error) <= tolerance[0] + tolerance[1] / (variance + 1e-9) ** 0.5)


def _retuned(tuning: CodebookTuning, missing: Shortfall) -> CodebookTuning:
    """Return the tuning itself, or one that is corrected where the noise's power is measurably off."""
    if missing.power_variance < _LEAST_TELLING_VARIANCE:
        return tuning
    if not _is_tolerable(missing.extra_power, missing.power_variance, _TOLERATED_POWER):
        change = np.clip(missing.extra_power / max(missing.mean_variance / missing.variance, 0.5), -0.3, 0.3)
        tuning = tuning._replace(stiffness=max(tuning.stiffness + float(change), -0.5))
    tilt, tilt_variance = missing.tilt
    if not _is_tolerable(tilt, tilt_variance, _TOLERATED_TILT):
        tuning = tuning._replace(excess_stiffness=tuning.excess_stiffness + float(np.clip(tilt, -0.3, 0.3)))
    return tuning
