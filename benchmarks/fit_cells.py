"""Fit the cell trellis encoder's constants on synthetic latents, and write them into the package.

    python -m benchmarks.fit_cells [EFFORT ...]

Each round codes fresh latents and moves every constant against the error that it governs. Decoders do
not use these constants, so fitting them again leaves stored files readable. Run ``fit_codebook`` first.
"""

import json
import sys
from dataclasses import replace

import numpy as np

from benchmarks.latents import synthetic_latents
from torch_rcc.coding.arithmetic.kernels import Floats
from torch_rcc.coding.arithmetic.priors import scale_bins_of
from torch_rcc.coding.entropy.packets import PacketWriter
from torch_rcc.coding.format.trellis import FIRST_CELL_BIN, STATE_BITS
from torch_rcc.coding.methods.trellis import weak
from torch_rcc.coding.methods.trellis.cells.tuning import (
    FITTED_PATH,
    KNOTS_PER_SIGMA,
    SCALE_KNOTS,
    SIGMA_KNOTS,
    CellTuning,
)
from torch_rcc.coding.methods.trellis.codebook.sizing import tuning_for
from torch_rcc.coding.methods.trellis.paths.search import Request, find_path

ROUNDS = 120
ELEMENTS = 300_000
WEAKEST = 0.71875  # the least scale that is rounded to the first bin of cells
PROBES = 400  # elements placed far into the tails, where natural data would leave the tables unmeasured
DOUBT = 40  # elements' worth of belief that a constant is already right


def knot_means(values: Floats, y: Floats, scales: Floats) -> Floats:
    """Average ``values`` around each knot, with the weights by which the encoder interpolates."""
    rows = np.interp(np.log(scales), np.log(SCALE_KNOTS), np.arange(len(SCALE_KNOTS)))
    columns = np.minimum(np.abs(y) / np.hypot(1, scales) * KNOTS_PER_SIGMA, SIGMA_KNOTS - 1)
    by_row = np.maximum(1 - np.abs(rows[:, None] - np.arange(len(SCALE_KNOTS))), 0)
    by_column = np.maximum(1 - np.abs(columns[:, None] - np.arange(SIGMA_KNOTS)), 0)
    means = (by_row.T * values) @ by_column / (by_row.T @ by_column + DOUBT)
    means[-1] = means[:, -1] = 0  # wide priors and far outliers see even cells, and need no correction
    return means


def code(y: Floats, scales: Floats, seed: int, effort: int, tuning: CellTuning) -> Floats:
    """Return the noise of one search, which is not corrected."""
    scale_bins, key = scale_bins_of(scales), np.uint64(seed)
    scale_bins = weak.widened(scale_bins, weak.outliers_in(y, scale_bins, FIRST_CELL_BIN, np.inf))
    plan, _ = weak.plan_for(np.arange(len(y), dtype=np.uint32), scale_bins, FIRST_CELL_BIN, key, STATE_BITS[effort])
    targets = weak.targets_of(y, scale_bins, FIRST_CELL_BIN)
    request = Request(*targets, y[plan.strong], tuning_for(plan.state_bits, "signal"), tuning.tables())
    values = find_path(PacketWriter(), "fit", plan, request, key, searches=1).values
    return weak.sample_of(values, scale_bins, FIRST_CELL_BIN) - y


def fit_wide_slack(effort: int, neutral: CellTuning) -> float:
    """Under a wide prior, the noise's log deviation is exactly the slack that is missing."""
    y = 1e3 * np.random.default_rng(0).normal(size=ELEMENTS)
    return float(np.log(code(y, np.full(ELEMENTS, 1e3), 0, effort, neutral).std()))


def refined(effort: int, tuning: CellTuning, number: int) -> CellTuning:
    """Return the tuning after one round. Odd rounds have weak elements too, which show what the cells should weigh."""
    y, scales = synthetic_latents(ELEMENTS, seed=number, tails=0.7)
    random, rate = np.random.default_rng([number, 1]), min(1.0, 10 / (number + 1))
    scales[:PROBES] = np.exp(random.uniform(np.log(WEAKEST), np.log(SCALE_KNOTS[-1]), PROBES))
    y[:PROBES] = random.uniform(-7, 7, PROBES) * np.hypot(1, scales[:PROBES])
    if number % 2 == 0:
        y, scales = y[scales >= WEAKEST], scales[scales >= WEAKEST]
    noise, is_strong = code(y, scales, number, effort, tuning), scales >= WEAKEST
    excess, shares = noise**2 - 1, 1 - 1 / (1 + scales**2)
    missing, variance = shares * excess / 2 - y * (1 - shares) * noise, shares**2 / 2 + (y * (1 - shares)) ** 2
    weight = tuning.weight
    if number % 2:
        strong_heat, weak_heat = (missing[part].sum() / variance[part].sum() for part in (is_strong, ~is_strong))
        weight *= np.exp(0.7 * rate * (strong_heat - weak_heat))
    y, scales, noise, excess = (each[is_strong] for each in (y, scales, noise, excess))
    pushes = tuning.pushes - rate * knot_means(noise * np.sign(y), y, scales)
    pushes[:, 0] = 0
    stiffnesses = tuning.stiffnesses * np.exp(0.5 * rate * knot_means(excess.clip(max=8), y, scales))
    slack_nats = tuning.narrow_slack_nats + 0.7 * rate * excess[scales > SCALE_KNOTS[-2]].mean()
    return CellTuning(tuning.wide_slack_nats, float(slack_nats), float(weight), pushes, stiffnesses)


def fit(effort: int) -> CellTuning:
    shape = (len(SCALE_KNOTS), SIGMA_KNOTS)
    neutral = CellTuning(0.0, 0.0, 1.0, np.zeros(shape), np.ones(shape))
    tuning = replace(neutral, wide_slack_nats=fit_wide_slack(effort, neutral), narrow_slack_nats=0.07)
    for number in range(ROUNDS):
        tuning = refined(effort, tuning, number)
    return tuning


def main(efforts: list[int]) -> None:
    fitted = json.loads(FITTED_PATH.read_text()) if FITTED_PATH.exists() else {}
    for effort in efforts:
        fitted[str(effort)] = {name: np.round(value, 4).tolist() for name, value in vars(fit(effort)).items()}
        print(f"effort {effort}: fitted", flush=True)
    FITTED_PATH.write_text(json.dumps(fitted, sort_keys=True).replace("], ", "],\n").replace("}, ", "},\n") + "\n")


if __name__ == "__main__":
    main([int(effort) for effort in sys.argv[1:]] or list(STATE_BITS))
