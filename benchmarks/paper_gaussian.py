"""The paper's first experiment: how many candidates it takes to send a Gaussian whose mean varies.

The search tests the *next* arrival time, so it scores one candidate fewer than the paper's pseudocode, and picks the
same one. Stars in the table mark where most trials were drawn from the geometric law.
"""

from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from torch.distributions import Normal

from torch_rcc import sampling
from torch_rcc.evaluation.plots import png_bytes
from torch_rcc.evaluation.report import table
from torch_rcc.sampling.hybrid import CdfGrid

DIMENSIONS = (1, 2, 4)
SIGMAS = (0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 30, 40, 50)
TRIALS = 300
TRUNCATION = 1e-4
MOST_REAL_ITERATIONS = 20_000  # a trial that expects more is drawn from the geometric law instead


class Point(NamedTuple):
    quartiles: np.ndarray
    drawn_share: float


def measure(method: str, dimensions: int, sigma: float) -> Point:
    random, iterations, drawn = np.random.default_rng([dimensions, sigma]), [], 0
    proposal = Normal(torch.zeros(dimensions, dtype=torch.float64), np.hypot(sigma, 1))
    for seed in range(TRIALS):
        target = Normal(torch.from_numpy(sigma * random.normal(size=dimensions)), 1.0)
        chance = (1 - TRUNCATION) * sampling.derive_w_min(target, proposal)
        if method == "hybrid":
            chance *= 2 ** CdfGrid.between(target, proposal, TRUNCATION).log2_cells
        if 1 / chance > MOST_REAL_ITERATIONS:
            iterations.append(random.geometric(chance))
            drawn += 1
        else:
            iterations.append(sampling.encode(target, proposal, method, seed, truncation=TRUNCATION).iterations)
    return Point(np.percentile(iterations, [25, 50, 75]), drawn / TRIALS)


def run() -> tuple[str, bytes]:
    """Return a table of medians, and the plot."""
    figure, rows = Figure(figsize=(11, 3.6), layout="constrained"), []
    for dimensions, axes in zip(DIMENSIONS, figure.subplots(1, len(DIMENSIONS)), strict=True):
        for method, colour in (("pfr", "C0"), ("hybrid", "C2")):
            points = {sigma: measure(method, dimensions, sigma) for sigma in SIGMAS}
            low, median, high = np.array([point.quartiles for point in points.values()]).T
            drawn = np.array([point.drawn_share > 0.5 for point in points.values()])
            axes.plot(SIGMAS, median, ".-", color=colour, label=method)
            axes.plot(np.array(SIGMAS)[drawn], median[drawn], "o", color=colour, markerfacecolor="white")
            axes.fill_between(SIGMAS, low, high, color=colour, alpha=0.2)
            shown = [points[sigma] for sigma in (5, 10, 20, 50)]
            rows.append([dimensions, method, *(f"{p.quartiles[1]:,.0f}{'*' * (p.drawn_share > 0.5)}" for p in shown)])
        axes.set(title=f"D = {dimensions}", xlabel="sigma", ylabel="iterations", yscale="log")
        axes.legend()
    return table(["D", "method", "sigma 5", "sigma 10", "sigma 20", "sigma 50"], rows), png_bytes(figure)
