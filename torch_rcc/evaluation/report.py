"""Curves as text tables and as a plot."""

import io
from collections.abc import Iterable, Sequence

from matplotlib.figure import Figure

from torch_rcc.evaluation import curves
from torch_rcc.evaluation.curves import Curve, bd_rate_percent

_COLUMNS = {
    curves.RATE: ("bpp", ".4f"),
    curves.ESTIMATED_RATE: ("training bpp", ".4f"),
    curves.PSNR: ("PSNR", ".2f"),
    curves.ESTIMATED_PSNR: ("training PSNR", ".2f"),
    curves.MS_SSIM: ("MS-SSIM", ".4f"),
    curves.ENCODING_TIME: ("encode s", ".3f"),
    curves.DECODING_TIME: ("decode s", ".3f"),
}


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a Markdown table whose columns also line up as plain text."""
    cells = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells)


def points_table(curve: Curve) -> str:
    columns = {key: style for key, style in _COLUMNS.items() if key in curve.results}
    cells = [[format(value, style) for value in curve.results[key]] for key, (_, style) in columns.items()]
    return table([title for title, _ in columns.values()], zip(*cells, strict=True))


def bd_rate_table(ours: Sequence[Curve], anchors: Sequence[Curve]) -> str:
    def cell(curve: Curve, anchor: Curve) -> str:
        percent = None if curve is anchor else bd_rate_percent(curve, anchor)
        return "" if percent is None else f"{percent:+.1f}%"

    rows = [[anchor.name, *(cell(curve, anchor) for curve in ours)] for anchor in anchors]
    return table(["BD-rate against", *(curve.name for curve in ours)], rows)


def png_bytes(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    return buffer.getvalue()


def plot(ours: Sequence[Curve], others: Sequence[Curve], title: str) -> bytes:
    """Return a PNG, framed on ``ours``."""
    figure = Figure(figsize=(8, 5.5), layout="constrained")
    axes = figure.subplots()
    for curve in ours:
        axes.plot(*zip(*curve.points(), strict=True), "o-", linewidth=2, markersize=4, label=curve.name, zorder=3)
    axes.margins(0.08)
    axes.set(
        xlim=(0, axes.get_xlim()[1]),
        ylim=axes.get_ylim(),
        xlabel="bits per pixel",
        ylabel="RGB PSNR (dB)",
        title=title,
    )
    if max(len(curve.points()) for curve in ours) == 1:  # one point gives no frame
        axes.autoscale()
    for curve in others:
        axes.plot(*zip(*curve.points(), strict=True), ".--", linewidth=1, label=curve.name)
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right", fontsize="small")
    return png_bytes(figure)
