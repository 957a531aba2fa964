"""Plotting rate-distortion curves. Names are drawn as plain text."""

import io
import warnings
from collections.abc import Sequence
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from torch_rcc.evaluation.curves import Curve
from torch_rcc.evaluation.metrics import metric_named
from torch_rcc.metrics.table import PSNR
from torch_rcc.support.terminal import printable

_LONGEST_LABEL = 60


def png_bytes(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not")  # a box stands for what the font lacks
        figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    return buffer.getvalue()


@matplotlib.rc_context({"text.usetex": False, "text.parse_math": False})
def draw(ours: Sequence[Curve], others: Sequence[Curve], title: str, metric: str = PSNR) -> Figure:
    """Return a figure whose axes are fitted to ``ours``. Curves that lack the metric are left out."""
    ours, others = ([curve for curve in group if curve.points(metric)] for group in (ours, others))
    figure = Figure(figsize=(8, 5.5), layout="constrained")
    axes = figure.subplots()
    for curve in ours:
        axes.plot(*zip(*curve.points(metric), strict=True), "o-", linewidth=2, markersize=4, zorder=3)
    axes.margins(0.08)
    axes.set(xlim=(0, axes.get_xlim()[1]), ylim=axes.get_ylim(), xlabel="bits per pixel")
    axes.set_ylabel(_label(metric_named(metric).axis_title))
    axes.set_title(_label(title))
    if max(len(curve.points(metric)) for curve in ours) == 1:  # one point gives no range for the axes
        axes.autoscale()
    for number, curve in enumerate(others, len(ours)):
        axes.plot(*zip(*curve.points(metric), strict=True), ".--" if number < 10 else "x:", linewidth=1)  # ten colours
    axes.grid(alpha=0.3)
    corner: Any = "upper right" if metric_named(metric).lower_is_better else "lower right"
    legend = axes.legend(axes.lines, ["name"] * len(axes.lines), loc=corner, fontsize="small")
    for text, curve in zip(legend.get_texts(), (*ours, *others), strict=True):
        text.set_text(_label(curve.name))  # given to the legend, a name that starts with _ would be left out
    return figure


def plot(ours: Sequence[Curve], others: Sequence[Curve], title: str, metric: str = PSNR) -> bytes:
    return png_bytes(draw(ours, others, title, metric))


def _label(name: str) -> str:
    text, half = printable(name), _LONGEST_LABEL // 2
    return text if len(text) <= _LONGEST_LABEL else f"{text[:half]}...{text[-half:]}"
