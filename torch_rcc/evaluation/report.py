"""Curves as Markdown, which also reads well in a terminal."""

import re
from collections.abc import Iterable, Sequence

from torch_rcc.evaluation import curves
from torch_rcc.evaluation.curves import Curve, bd_rate_percent
from torch_rcc.terminal import printable

_COLUMNS = {
    curves.RATE: ("bpp", ".4f"),
    curves.ESTIMATED_RATE: ("training bpp", ".4f"),
    curves.PSNR: ("PSNR", ".2f"),
    curves.ESTIMATED_PSNR: ("training PSNR", ".2f"),
    curves.MS_SSIM: ("MS-SSIM", ".4f"),
    curves.ENCODING_TIME: ("encode s", ".3f"),
    curves.DECODING_TIME: ("decode s", ".3f"),
}
_METRIC_TITLES = {curves.PSNR: "BD-rate against", curves.MS_SSIM: "BD-rate in MS-SSIM against"}
_MARKUP = re.compile(r"[`*$<>\[\]\\&~#]|\b_|_\b|://")


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a Markdown table whose columns also line up as plain text."""
    cells = [[str(cell).replace("|", "\\|") for cell in row] for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells)


def points_table(curve: Curve) -> str:
    columns = {key: style for key, style in _COLUMNS.items() if key in curve.results}
    cells = [[format(value, style) for value in curve.results[key]] for key, (_, style) in columns.items()]
    return table([title for title, _ in columns.values()], zip(*cells, strict=True))


def as_text(name: str) -> str:
    """Return ``name`` so that Markdown shows it as it is."""
    if not _MARKUP.search(text := printable(name)):
        return text
    fence = "`" * (1 + max(map(len, re.findall("`*", text))))
    return f"{fence} {text} {fence}" if "`" in text else f"`{text}`"


def bd_rate_table(ours: Sequence[Curve], anchors: Sequence[Curve], metric: str = curves.PSNR) -> str:
    def cell(curve: Curve, anchor: Curve) -> str:
        percent = None if curve is anchor else bd_rate_percent(curve, anchor, metric)
        return "" if percent is None else f"{percent:+.1f}%"

    rows = [[as_text(each.name), *(cell(curve, each) for curve in ours)] for each in anchors if each.points(metric)]
    return table([_METRIC_TITLES[metric], *(as_text(curve.name) for curve in ours)], rows)


def whole_report(ours: Sequence[Curve], others: Sequence[Curve], metrics: Sequence[str]) -> str:
    sections = [f"## {as_text(curve.name)}\n\n{points_table(curve)}" for curve in ours]
    anchors = [*others, *(ours if len(ours) > 1 else ())]
    sections += [bd_rate_table(ours, anchors, each) for each in metrics if any(one.points(each) for one in anchors)]
    return "\n\n".join([ours[0].description, *sections]) + "\n"
