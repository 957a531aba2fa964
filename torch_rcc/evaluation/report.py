"""Formatting curves as Markdown, which also reads well in a terminal."""

import re
from collections.abc import Iterable, Sequence

from torch_rcc.evaluation import curves
from torch_rcc.evaluation.bd_rates import BDRate, EachBDRate, compared, mean_and_interval
from torch_rcc.evaluation.curves import Curve
from torch_rcc.evaluation.metrics import metric_named
from torch_rcc.metrics.table import METRICS, PSNR
from torch_rcc.support.terminal import printable

_FIRST_COLUMNS = {
    curves.RATE: ("bpp", ".4f"),
    curves.ESTIMATED_RATE: ("training bpp", ".4f"),
    PSNR: ("PSNR", ".2f"),
    curves.ESTIMATED_PSNR: ("training PSNR", ".2f"),
}
_LAST_COLUMNS = {curves.ENCODING_TIME: ("encode s", ".3f"), curves.DECODING_TIME: ("decode s", ".3f")}
_MARKUP = re.compile(r"[`*$<>\[\]\\&~#]|\b_|_\b|://")


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a Markdown table whose columns also line up as plain text."""
    cells = [[str(cell).replace("|", "\\|") for cell in row] for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells)


def points_table(curve: Curve, metrics: Iterable[str] = METRICS) -> str:
    columns = dict(_FIRST_COLUMNS)
    for key in metrics:
        title = as_text(metric_named(key).title)
        columns |= {key: (title, metric_named(key).style), curves.rate_key(key): (f"bpp for {title}", ".4f")}
    columns = {key: style for key, style in (columns | _LAST_COLUMNS).items() if key in curve.results}
    cells = [[format(value, style) for value in curve.results[key]] for key, (_, style) in columns.items()]
    return table([title for title, _ in columns.values()], zip(*cells, strict=True))


def as_text(name: str) -> str:
    """Return ``name`` so that Markdown shows it as it is."""
    text = printable(name)
    if not _MARKUP.search(text):
        return text
    fence = "`" * (1 + max(map(len, re.findall("`*", text))))
    return f"{fence} {text} {fence}" if "`" in text else f"`{text}`"


def _heading(start: str, metric: str) -> str:
    return f"{start} against" if metric == PSNR else f"{start} in {as_text(metric_named(metric).title)} against"


def bd_rate_table(ours: Sequence[Curve], anchors: Sequence[Curve], metric: str = PSNR) -> str:
    def cell(curve: Curve, anchor: Curve) -> str:
        if curve is anchor:
            return ""
        percent, remark = compared(curve, anchor, metric)
        if percent is None:
            return f"none: {remark}"
        return f"{percent:+.1f}% ({remark})" if remark else f"{percent:+.1f}%"

    rows = [[as_text(each.name), *(cell(curve, each) for curve in ours)] for each in anchors if each.points(metric)]
    return table([_heading("BD-rate", metric), *(as_text(curve.name) for curve in ours)], rows)


def _mean_cell(found: list[BDRate]) -> str:
    if not (percents := [percent for percent, _ in found if percent is not None]):
        return f"none: {found[0].remark}" if found else ""
    mean, ends = mean_and_interval(percents)
    interval = "" if ends is None else f" [{ends[0]:+.1f}%, {ends[1]:+.1f}%]"
    counted = f", {len(percents)} of {len(found)} images" if len(percents) < len(found) else ""
    poor_overlaps = sum(percent is not None and bool(remark) for percent, remark in found)
    warning = f" (warning: {poor_overlaps} with little overlap)" if poor_overlaps else ""
    return f"{mean:+.1f}%{interval}{counted}{warning}"


def mean_bd_rate_table(bd_rates: EachBDRate, metric: str) -> str:
    """Return the geometric mean of the images' own BD-rates, with its 95% confidence interval."""
    ours, anchors = (list(dict.fromkeys(key[place] for key in bd_rates)) for place in (1, 2))
    rows = [
        [as_text(each), *(_mean_cell(bd_rates.get((metric, curve, each), [])) for curve in ours)] for each in anchors
    ]
    return table([_heading("Mean per image [95% confidence]", metric), *map(as_text, ours)], rows)


def whole_report(ours: Sequence[Curve], others: Sequence[Curve], metrics: Sequence[str], bd_rates: EachBDRate) -> str:
    sections = [f"## {as_text(curve.name)}\n\n{points_table(curve, metrics)}" for curve in ours]
    anchors = [*others, *(ours if len(ours) > 1 else ())]
    for metric in metrics:
        if any(curve.points(metric) for curve in anchors):
            sections.append(bd_rate_table(ours, anchors, metric))
        if bd_rates:
            sections.append(mean_bd_rate_table(bd_rates, metric))
    return "\n\n".join([ours[0].description, *sections]) + "\n"
