"""The paper's second experiment: sparse categorical targets under a uniform proposal.

The paper's 100,000 samples of each target are out of reach of ``sampling.encode``. They come from a compiled simulation
that draws only the candidates where the target has mass, with probabilities below 1e-6 set to 0. Real runs check its
mean log index and its mean iterations.
"""

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.stats import entropy
from torch.distributions import Categorical

from benchmarks.sparse_simulation import LARGEST_INDEX, LIMITS, METHODS, OUTCOMES, simulate
from torch_rcc import sampling
from torch_rcc.coding.arithmetic.kernels import Floats
from torch_rcc.evaluation.plots import png_bytes
from torch_rcc.evaluation.report import table

CONCENTRATION, TARGETS, SAMPLES = 3e-4, 20, 100_000
NEGLIGIBLE = 1e-6  # smaller probabilities, about 2e-5 of the mass in all, are set to 0
REAL_RUNS, CHECKED_LIMIT = 400, 14
NAMES = {"rs": "RS", "greedy": "RS*", "mrc": "MRC", "orc": "ORC", "pfr": "PFR"}


def draw_targets() -> list[Floats]:
    masses = np.random.default_rng(0).gamma(CONCENTRATION, size=(TARGETS, OUTCOMES))
    kept = [row[row > NEGLIGIBLE * row.sum()] for row in masses]
    return [row / row.sum() for row in kept]


def cross_check(targets: list[Floats], index_counts: np.ndarray, iterations: Floats) -> str:
    """Compare the simulation with real runs of the library, which are too slow to fill a histogram."""
    proposal, rows = Categorical(torch.ones(OUTCOMES, dtype=torch.float64)), []
    dense = [Categorical(torch.from_numpy(np.pad(q, (0, OUTCOMES - len(q))))) for q in targets]
    for number, method in enumerate(METHODS):
        k, limit = (-1, None) if method == "pfr" else (CHECKED_LIMIT, int(LIMITS[CHECKED_LIMIT]))
        codes = [sampling.encode(dense[seed % TARGETS], proposal, method, seed, limit) for seed in range(REAL_RUNS)]
        logs, steps = np.log2([code.index for code in codes]), np.array([code.iterations for code in codes])
        simulated = np.average(np.log2(np.arange(1, LARGEST_INDEX + 1)), weights=index_counts[number, k, 1:])
        real = [
            f"{values.mean():.{d}f} +- {values.std() / REAL_RUNS**0.5:.{d}f}" for values, d in ((logs, 2), (steps, 0))
        ]
        rows.append([NAMES[method], real[0], f"{simulated:.2f}", real[1], f"{iterations[number, k]:.0f}"])
    return table(["method", "log2 index, real", "simulated", "iterations, real", "simulated"], rows)


def plot(variation: Floats, cost: Floats, iterations: Floats, kl_bits: float) -> bytes:
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    for number, method in enumerate(METHODS):
        part, style = (slice(-1, None), "k*") if method == "pfr" else (slice(None), ".-")
        left.plot(cost[number, part], variation[number, part], style, label=NAMES[method])
        middle.plot(iterations[number, part], variation[number, part], style)
        right.plot(LIMITS[part], cost[number, part], style)
    left.axvline(kl_bits, color="grey", linestyle="--")
    right.axhline(kl_bits, color="grey", linestyle="--")
    left.set(xlabel="coding cost (bits)", ylabel="total variation", xlim=(7, 17), ylim=(-0.02, 0.55))
    middle.set(xlabel="iterations", xscale="log", xlim=(200, 9e4), ylim=(-0.02, 0.55))
    right.set(xlabel="candidates", ylabel="coding cost (bits)", xscale="log")
    left.legend()
    return png_bytes(figure)


def run() -> tuple[str, bytes]:
    """Return the tables, and the plot."""
    targets, index_counts = draw_targets(), np.zeros((len(METHODS), len(LIMITS), LARGEST_INDEX + 1), np.int32)
    variation, iterations = np.zeros((2, len(METHODS), len(LIMITS)))
    for seed, q in enumerate(targets):
        counts, steps = simulate(q, SAMPLES, seed, index_counts)
        variation += np.abs(counts / SAMPLES - np.append(q, 0)).sum(-1) / (2 * TARGETS)
        iterations += steps / TARGETS
    cost = np.array([[entropy(row, base=2) if row.any() else np.nan for row in rows] for rows in index_counts])
    kl_bits = np.mean([np.log2(OUTCOMES) - entropy(q, base=2) for q in targets])

    last = zip(METHODS, variation[:, -1], cost[:, -1], iterations[:, -1], strict=True)
    rows = [
        [NAMES[method], f"{distance:.3f}", f"{bits:.2f}", f"{steps:,.0f}"] for method, distance, bits, steps in last
    ]
    saving = 1 - cost[METHODS.index("orc"), -1] / cost[METHODS.index("mrc"), -1]
    text = [
        f"Mean KL {kl_bits:.2f} bits. With 2^16 candidates (PFR: any), ORC is {saving:.1%} cheaper than MRC:",
        table(["method", "total variation", "bits", "iterations"], rows),
        cross_check(targets, index_counts, iterations),
    ]
    return "\n\n".join(text), plot(variation, cost, iterations, kl_bits)
