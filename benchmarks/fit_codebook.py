"""Fit the codebook trellis encoder's constants on synthetic targets, and write them into the package.

    python -m benchmarks.fit_codebook

Each round searches fresh targets of several kinds once, regresses their errors on what each constant multiplies, and
moves the constant against its coefficient. Decoders do not use these constants.
"""

import json
from typing import get_args

import numpy as np

from torch_rcc.coding.arithmetic.kernels import Floats
from torch_rcc.coding.arithmetic.priors import BIN_COUNT, scale_bins_of
from torch_rcc.coding.entropy.packets import PacketWriter
from torch_rcc.coding.format.trellis import STATE_BITS
from torch_rcc.coding.methods.trellis import weak
from torch_rcc.coding.methods.trellis.cells.tuning import tables_for
from torch_rcc.coding.methods.trellis.codebook.sizing import (
    FITTED_PATH,
    FITTED_STATE_BITS,
    FREE_REACH,
    CodebookTuning,
    Targets,
    Use,
    shortfall,
)
from torch_rcc.coding.methods.trellis.dithers import dither_targets
from torch_rcc.coding.methods.trellis.paths.search import Request, find_path
from torch_rcc.coding.methods.trellis.paths.structure import Plan
from torch_rcc.coding.methods.trellis.posterior import plan_of_class

ROUNDS = 120
(EFFORT,) = (effort for effort, bits in STATE_BITS.items() if bits == FITTED_STATE_BITS)
# The scale, the spread of its log, and the weight of the tails.
SIGNALS = (
    (0.1, 0, 0),
    (0.2, 0.5, 0.6),
    (0.4, 0, 0),
    (0.3, 0.6, 0.4),
    (0.5, 0.7, 0),
    (0.8, 0, 0),
    (1, 0, 0),
    (1.1, 0, 0.2),
    (0.25, 1, 0.3),
)
POSTERIORS = {  # the mean and the spread of the log scale
    "posterior": ((-0.2, 0.15), (-0.4, 0.3), (-0.7, 0.1), (-0.7, 0.3), (-0.6, 0.5), (-0.8, 0.3)),
    "dither": ((-0.9, 0.3), (-1.1, 0.5), (-3, 0.05), (-1.5, 0.3), (-3, 0.3), (-1.5, 0.5), (-3, 0.5), (-4, 0.7)),
}


def signal(random: np.random.Generator, scale: float, spread: float, tails: float) -> tuple[Targets, Plan]:
    scales = np.minimum(scale * np.exp(spread * random.normal(size=round(8000 / np.log1p(scale * scale)))), 1.4)
    y = scales * random.normal(size=len(scales)) * np.exp(tails * (random.normal(size=len(scales)) - tails))
    limits, scale_bins = 3.3 * np.hypot(1, scales), scale_bins_of(scales)
    targets = weak.targets_of(y.clip(-limits, limits), scale_bins, BIN_COUNT).targets
    elements = np.arange(len(y), dtype=np.uint32)
    return targets, weak.plan_for(elements, scale_bins, BIN_COUNT, np.uint64(len(y)), STATE_BITS[EFFORT])[0]


def posterior(random: np.random.Generator, middle: float, spread: float, is_dither: bool) -> tuple[Targets, Plan]:
    scales = np.exp(middle + spread * random.normal(size=6000).clip(-3, 3)).clip(max=1)
    means = np.sqrt(1 - scales**2) * random.normal(size=len(scales)).clip(-3.3, 3.3)
    targets = dither_targets(means, scales, np.uint64(0))[0] if is_dither else Targets.of(means, scales, False)
    return targets, plan_of_class(len(means), is_dither, np.uint64(0), EFFORT)


def coefficients(errors: Floats, *columns: Floats) -> Floats:
    return np.linalg.lstsq(np.array(columns).T, errors, rcond=None)[0]


def errors_of(cases: list[tuple[Targets, Plan]], tuning: CodebookTuning, key: np.uint64) -> CodebookTuning:
    """Return how far each constant seems to be from its best value."""
    shortfalls, weights, extra_powers, rows = [], [], [], []
    for targets, plan in cases:
        request = Request(
            targets, np.arange(len(plan.places), dtype=np.uint32), np.zeros(0), tuning, tables_for(EFFORT)
        )
        values = find_path(PacketWriter(), "fit", plan, request, key, searches=1).values
        missing = shortfall(targets, values, request.searched)
        nats, variance = missing.nats, missing.variance
        extra_powers.append((missing.extra_power, missing.power_variance))
        reach, excess = np.abs(targets.means) * (not targets.is_dither), targets.excesses.clip(-1.5)
        shortfalls.append(nats / variance)
        weights.append([1, (reach**3).sum() / variance, (excess**2).sum() / variance])
        error = values - targets.means
        noise = (error - np.rint(error) * targets.is_dither) / targets.deviations
        signal_size = targets.means / targets.deviations * (not targets.is_dither)
        rows.append(
            [
                noise * signal_size.clip(-1, 1),
                noise**2 - 1,
                np.abs(signal_size * signal_size.clip(-1, 1)),
                reach,
                excess,
                targets.deviations,
            ]
        )
    pulls, powers, sizes, reach, excess, deviations = np.concatenate(rows, axis=1)
    counts, mean_pulls = [len(row[0]) for row in rows], [row[0].sum() / max(row[2].sum(), 1) for row in rows]
    far = reach > 1.5  # few, but the ones that a path fails
    push = pulls[~far].sum() / max(sizes[~far].sum(), 1) - pulls[far].sum() / max(sizes[far].sum(), 1)
    shares, roots = 1 - deviations**2, np.sqrt(sizes)
    own_pulls = np.divide(pulls - sizes * np.repeat(mean_pulls, counts), roots, np.zeros(len(roots)), where=roots > 0)
    share_push = -coefficients(own_pulls, roots, roots * shares)[1]
    _, by_reach, by_excess, curve = coefficients(
        powers.clip(max=12), shares, (reach - FREE_REACH).clip(0), excess, excess**2
    )
    stiffness = np.average(np.array(extra_powers)[:, 0], weights=np.array(extra_powers)[:, 1])
    return CodebookTuning(
        *coefficients(np.array(shortfalls), *np.array(weights).T),
        push,
        share_push,
        stiffness,
        by_reach,
        by_excess,
        curve,
    )


def fit(use: Use) -> CodebookTuning:
    tuning = CodebookTuning(0.04, 0, 0, 0, 0, 0, 0, 0, 0)
    for number in range(ROUNDS):
        random = np.random.default_rng(number)
        if use == "signal":
            cases = [signal(random, *law) for law in SIGNALS]
        else:
            cases = [posterior(random, *law, use == "dither") for law in POSTERIORS[use]]
        errors = errors_of(cases, tuning, np.uint64(number))
        tuning = CodebookTuning(*np.add(tuning, min(0.7, 5 / (number + 1)) * np.array(errors)))
    return tuning


def main() -> None:
    fitted = {use: fit(use)._asdict() for use in get_args(Use)}
    rounded = {name: {key: round(float(value), 4) for key, value in row.items()} for name, row in fitted.items()}
    FITTED_PATH.write_text(json.dumps(rounded, indent=2) + "\n")
    print(rounded)


if __name__ == "__main__":
    main()
