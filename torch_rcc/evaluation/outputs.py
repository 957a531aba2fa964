"""The files that hold an evaluation's results."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

from torch_rcc.evaluation import latex, plots, report
from torch_rcc.evaluation.averages import curves_of
from torch_rcc.evaluation.curves import Curve
from torch_rcc.evaluation.images import ImageResult, bd_rates_csv, each_bd_rate, figures_csv
from torch_rcc.evaluation.metrics import metric_named
from torch_rcc.evaluation.plan import Plan, file_stems, unused

REPORT, TABLE, _BD_RATES, _LATEX = "report.md", "images.csv", "bd-rates.csv", "bd-rates.tex"


def output_names(plan: Plan, metrics: list[str]) -> list[str]:
    """Return the names of all the files that ``outputs_of`` may give."""
    pictures = [metric_named(key).plot_name for key in metrics]
    curves = [f"{stem}.json" for stem in file_stems(plan).values()]
    return [*curves, *pictures, *map(_as_pdf, pictures), REPORT, TABLE, _BD_RATES, _LATEX]


def outputs_of(
    plan: Plan, own: Collection[str], images: list[ImageResult], published: list[Curve], metrics: list[str], title: str
) -> dict[str, Callable[[], bytes]]:
    """Return what makes each file, by its name, with the raw figures first. ``own`` names the models' curves."""
    curves = curves_of(plan, images, metrics)
    ours, others = [curves[name] for name in own], [curves[name] for name in plan if name not in own] + published
    shown = [key for key in metrics if ours[0].points(key)]
    makers: dict[str, Callable[[], bytes]] = {TABLE: partial(figures_csv, plan, images, metrics)}
    makers |= {f"{stem}.json": curves[name].to_json for name, stem in file_stems(plan).items()}
    if bd_rates := each_bd_rate(images, own, shown):
        makers[_BD_RATES] = partial(bd_rates_csv, images, bd_rates)
    makers[REPORT] = lambda: report.whole_report(ours, others, shown, bd_rates).encode()
    if anchors := [*others, *(ours if len(ours) > 1 else ())]:
        makers[_LATEX] = lambda: latex.bd_rate_table(ours, anchors, shown).encode()
    for key in shown:
        name = metric_named(key).plot_name
        makers[name] = partial(plots.plot, ours, others, title, key)
        makers[_as_pdf(name)] = partial(plots.plot_for_paper, ours, others, key)
    return makers


def _as_pdf(name: str) -> str:
    return f"{name.removesuffix('.png')}.pdf"


def with_unique_names(published: Mapping[Path, Curve], taken: list[str]) -> list[Curve]:
    """Return the published curves, adding the file's name to each curve whose name clashes with another."""
    names, stems = [*taken, *(curve.name for curve in published.values())], [path.stem for path in published]
    found = []
    for path, curve in published.items():
        file = path.name if stems.count(path.stem) == 1 else Path(*path.parts[-2:]).as_posix()
        taken = [*taken, unused(curve.name if names.count(curve.name) == 1 else f"{curve.name} ({file})", taken)]
        found.append(replace(curve, name=taken[-1]))
    return found
