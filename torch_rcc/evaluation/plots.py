"""Plotting rate-distortion curves. Names are drawn as plain text."""

import io
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import matplotlib
from matplotlib.figure import Figure

from torch_rcc.evaluation.curves import Curve
from torch_rcc.evaluation.metrics import metric_named
from torch_rcc.metrics.table import PSNR
from torch_rcc.support.terminal import printable

_PLAIN_TEXT: Any = {"text.usetex": False, "text.parse_math": False}
# Publishers refuse matplotlib's default fonts, of Type 3. Those of type 42 are TrueType, and are embedded.
_PAPER_STYLE: Any = {"pdf.fonttype": 42, "pdf.use14corefonts": False, "font.size": 8, "savefig.bbox": "standard"}


class _PlotStyle(NamedTuple):
    """A figure's size in inches, the factor on its lines and markers, and the most characters of a name."""

    size: tuple[float, float]
    weight: float
    longest_label: int


_SCREEN = _PlotStyle((8, 5.5), 1.0, 60)
_COLUMN = _PlotStyle((3.3, 2.6), 0.65, 40)  # the columns of CVPR, ICML and IEEE's papers are 3.25 to 3.5 inches wide


def png_bytes(figure: Figure) -> bytes:
    return _saved(figure, format="png", dpi=110, metadata={"Software": None})


def _saved(figure: Figure, **options: Any) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not")  # a box stands for what the font lacks
        figure.savefig(buffer, **options)
    return buffer.getvalue()


@matplotlib.rc_context(_PLAIN_TEXT)
def draw(
    ours: Sequence[Curve], others: Sequence[Curve], title: str, metric: str = PSNR, layout: _PlotStyle = _SCREEN
) -> Figure:
    """Return a figure whose axes are fitted to ``ours``. Curves that lack the metric are left out."""
    ours, others = ([curve for curve in group if curve.points(metric)] for group in (ours, others))
    figure = Figure(figsize=layout.size, layout="constrained")
    axes, weight, label = figure.subplots(), layout.weight, partial(_label, longest=layout.longest_label)
    for curve in ours:
        axes.plot(*zip(*curve.points(metric), strict=True), "o-", linewidth=2 * weight, markersize=4 * weight, zorder=3)
    axes.margins(0.08)
    axes.set(xlim=(0, axes.get_xlim()[1]), ylim=axes.get_ylim(), xlabel="bits per pixel")
    axes.set_ylabel(label(metric_named(metric).axis_title))
    axes.set_title(label(title))
    if max(len(curve.points(metric)) for curve in ours) == 1:  # one point gives no range for the axes
        axes.autoscale()
    for number, curve in enumerate(others, len(ours)):
        style = ".--" if number < 10 else "x:"  # there are ten colours
        axes.plot(*zip(*curve.points(metric), strict=True), style, linewidth=weight, markersize=6 * weight)
    axes.grid(alpha=0.3)
    corner: Any = "upper right" if metric_named(metric).lower_is_better else "lower right"
    legend = axes.legend(axes.lines, ["name"] * len(axes.lines), loc=corner, fontsize="small")
    for text, curve in zip(legend.get_texts(), (*ours, *others), strict=True):
        text.set_text(label(curve.name))  # given to the legend, a name that starts with _ would be left out
    return figure


@matplotlib.rc_context(_PLAIN_TEXT)
def plot(ours: Sequence[Curve], others: Sequence[Curve], title: str, metric: str = PSNR) -> bytes:
    return png_bytes(draw(ours, others, title, metric))


@matplotlib.rc_context(_PLAIN_TEXT | _PAPER_STYLE)
def plot_for_paper(ours: Sequence[Curve], others: Sequence[Curve], metric: str = PSNR) -> bytes:
    """Return a PDF of a column's width. It has no title, since a paper gives it a caption."""
    return _saved(draw(ours, others, "", metric, _COLUMN), format="pdf", metadata={"CreationDate": None})


def _label(name: str, longest: int) -> str:
    text, half = printable(name), longest // 2
    return text if len(text) <= longest else f"{text[:half]}...{text[-half:]}"
