"""Writing BD-rates as a table for a paper, with LaTeX's ``booktabs``."""

import re
from collections.abc import Sequence

from torch_rcc.evaluation.bd_rates import compared
from torch_rcc.evaluation.curves import Curve
from torch_rcc.evaluation.metrics import metric_named
from torch_rcc.support.terminal import printable

_ESCAPES = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "[": "{[}",  # after the end of a row, this and the star would be its options
    "*": "{*}",
}
_PREAMBLE = (
    "% BD-rates: by how much the files of each column's codec are larger than those of each row's, at equal quality.\n"
    "% A dagger marks curves that overlap only a little. This table needs \\usepackage{booktabs}.\n"
)


def as_latex(name: str) -> str:
    """Return ``name`` so that LaTeX prints it as it is."""
    text = "".join(_ESCAPES.get(character, character) for character in printable(name))
    return re.sub(r"([-',])(?=\1)", r"\1{}", text)  # two of these in a row would join into a dash or a quotation mark


def bd_rate_table(ours: Sequence[Curve], anchors: Sequence[Curve], metrics: Sequence[str]) -> str:
    """Return a ``tabular`` with a column for each of our curves, and a row for each metric and anchor."""
    lines = [rf"\begin{{tabular}}{{ll{'r' * len(ours)}}}", r"\toprule"]
    lines.append(_row("Metric", "BD-rate against", *(as_latex(curve.name) for curve in ours)))
    for metric in metrics:
        title = as_latex(metric_named(metric).title)
        for number, anchor in enumerate(each for each in anchors if each.points(metric)):
            lines += [] if number else [r"\midrule"]
            cells = (_cell(curve, anchor, metric) for curve in ours)
            lines.append(_row("" if number else title, as_latex(anchor.name), *cells))
    return _PREAMBLE + "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def _row(*cells: str) -> str:
    return " & ".join(cells) + r" \\"


def _cell(curve: Curve, anchor: Curve, metric: str) -> str:
    percent, remark = compared(curve, anchor, metric)
    if curve is anchor or percent is None:
        return "--"
    return rf"${percent:+.1f}\%^\dagger$" if remark else rf"${percent:+.1f}\%$"
