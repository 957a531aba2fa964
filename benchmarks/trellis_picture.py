"""The picture that explains trellis coding: the real cells and points, with eight states."""

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import norm

from torch_rcc.coding.arithmetic.priors import scale_bins_of
from torch_rcc.coding.format.trellis import CELL_SLACK_NATS, POINT_UNIT
from torch_rcc.coding.methods.trellis.cells.geometry import describe_cell, geometry_at
from torch_rcc.evaluation.plots import png_bytes

HALF, SCALE, Y = 4, 2.0, 1.3
TURNS, CELLS = (1, 3, 0, 2, 1, 3), (0, 1, 0, -1, 2, 1)


def draw() -> bytes:
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    geometry, scale_bin, z = (
        geometry_at(CELL_SLACK_NATS),
        scale_bins_of(np.array([SCALE]))[0],
        np.linspace(-6.5, 6.5, 300),
    )
    for cell in (-1, 0, 1):
        middle, reach, shape = describe_cell(geometry, scale_bin, cell)
        points = middle + reach * np.sort(geometry.points[shape])[[4500, 900, 7300, 2700]] / POINT_UNIT
        left.plot(points, -0.04 * np.arange(1, HALF + 1), "s" if cell % 2 else "o", color="C1" if cell % 2 else "C0")
        left.axvspan(middle - reach, middle + reach, color="C1" if cell % 2 else "C0", alpha=0.08)
        left.text(middle, 0.43, f"cell {cell}", ha="center")
    left.plot(z, norm.pdf(z, Y), "k", label="target")
    left.plot(z, norm.pdf(z, 0, np.hypot(1, SCALE)), "--", color="grey", label="prior")
    left.set_yticks(-0.04 * np.arange(1, HALF + 1), [f"pair {pair}" for pair in range(HALF)])
    left.set(xlabel="z", ylim=(-0.2, 0.48), title="One element: each pair of states has a point per cell")
    left.legend(loc="center left")

    state = 2
    for step, (turn, cell) in enumerate(zip(TURNS, CELLS, strict=True)):
        partners = {j: HALF + (j + turn) % HALF for j in range(HALF)}
        partners |= {other: j for j, other in partners.items()}
        for source, partner in partners.items():
            right.plot([step, step + 1], [source, source], color="C0", alpha=0.3)
            right.plot([step, step + 1], [source, partner], color="C1", alpha=0.3)
        following = partners[state] if cell % 2 else state
        right.plot([step, step + 1], [state, following], "ko-", linewidth=2)
        state = following
    right.set_xticks(np.arange(len(CELLS)) + 0.5, map(str, CELLS))
    right.set(
        xlabel="cell sent for each element", ylabel="state", title="An even cell stays; an odd cell crosses to its pair"
    )
    return png_bytes(figure)
