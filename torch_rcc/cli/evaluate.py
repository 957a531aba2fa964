"""``torch-rcc eval``: models and a folder of photos in; each image's figures, curves, BD-rates and plots out."""

import sys
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from tqdm import tqdm

from torch_rcc.cli.workers import KILLED, spread
from torch_rcc.errors import RCCError, cause_of
from torch_rcc.evaluation import plots, report
from torch_rcc.evaluation.averages import Averages
from torch_rcc.evaluation.curve_files import load_curve
from torch_rcc.evaluation.curves import Curve
from torch_rcc.evaluation.images import ImageResult, bd_rates_csv, each_bd_rate, figures_csv, measure_image
from torch_rcc.evaluation.metrics import metric_named
from torch_rcc.evaluation.plan import Evaluation, Plan, file_stems, plan_baselines, plan_models, unused
from torch_rcc.pictures.finding import Listing, list_pictures
from torch_rcc.support import terminal
from torch_rcc.support.devices import usable_device
from torch_rcc.support.files import refuse_existing, write_atomically
from torch_rcc.support.ranks import Ranks

_REPORT, _TABLE, _BD_RATES, _KEPT = "report.md", "images.csv", "bd-rates.csv", "files"


def evaluate(request: Evaluation) -> bool:
    """Measure every curve on every image, and write the results. Return whether all were measured and written."""
    ranks = Ranks.of_launcher()
    request = replace(request, flags=replace(request.flags, device=ranks.device(request.flags.device)))
    with terminal.using_settings(
        terminal.output_settings() if ranks.number == 0 else terminal.OutputSettings(quiet=True)
    ):
        plot_names = [metric_named(key).plot_name for key in request.metrics]
        listing, published = _listing_of(request.photos), _load_curves(request.compare, request.metrics)
        usable_device(request.flags.device or "cpu")
        own_plan = plan_models(request)
        plan = own_plan | plan_baselines(request.baselines, own_plan)
    outputs = [*(f"{stem}.json" for stem in file_stems(plan).values()), *plot_names, _REPORT, _TABLE, _BD_RATES]
    if request.keep:
        outputs.append(_KEPT)
    if not request.force:
        for name in outputs:
            refuse_existing(request.output / name)
    if any(folder.is_file() for folder in (request.output, *request.output.parents)):
        raise RCCError(f"{request.output} is a file, or lies in one; -o names the folder for the results")
    with ranks.joined() as gather:
        images = gather(list(_measure_all(request, plan, ranks.share(listing.files), shows_progress=ranks.number == 0)))
    if not images:
        raise RCCError(f"none of the images in {request.photos} can be measured")
    if ranks.number > 0:
        return True
    is_written = _write_results(request, plan, own_plan, sorted(images, key=lambda each: each.name), published)
    if skipped := len(listing.files) - len(images):
        terminal.fail(f"the results leave out {skipped} of {len(listing.files)} images, which could not be measured")
    return is_written and not skipped and not listing.unreadable


def _listing_of(photos: Path) -> Listing:
    """Return the pictures under a folder, or the one picture that ``photos`` is."""
    if not photos.exists():
        raise RCCError(f"there is no picture or folder {photos}")
    return list_pictures(photos) if photos.is_dir() else Listing(photos.parent, [photos])


def _load_curves(paths: list[Path], metrics: list[str]) -> dict[Path, Curve]:
    """Load the curves to compare with. Every bad file is reported, not only the first."""
    curves, errors = {}, []
    for path in paths:
        try:
            curves[path] = load_curve(path, metrics)
        except RCCError as error:
            errors.append(error)
    for earlier in errors[:-1]:
        terminal.fail(earlier)
    if errors:
        raise errors[-1]
    return curves


def _measure_all(request: Evaluation, plan: Plan, paths: Sequence[Path], shows_progress: bool) -> Iterator[ImageResult]:
    results = spread(partial(measure_image, request, plan), paths, request.jobs)
    hides_bar = terminal.output_settings().quiet or not shows_progress
    for path, result in tqdm(results, total=len(paths), unit="image", leave=False, disable=hides_bar):
        if result is not None:
            for text in result.notes:
                terminal.note(f"{path}: {text}")
        if result is None or result.error:
            terminal.show(f"skipping {path}: {result.error if result else KILLED}", stream=sys.stderr)
            continue
        try:
            for name, data in result.files.items():
                write_atomically(request.output / _KEPT / name, data, overwrite=request.force)
        except (RCCError, OSError) as error:
            terminal.fail(f"cannot write {request.output / _KEPT / name}: {cause_of(error)}")
            result.error = cause_of(error)
        yield replace(result, files={})


def _write_results(
    request: Evaluation, plan: Plan, own: Collection[str], images: list[ImageResult], published: dict[Path, Curve]
) -> bool:
    """Write the tables, curves, report and plots, with the raw figures first. Return whether all were written."""

    def write(name: str, data: bytes) -> None:
        write_atomically(request.output / name, data, overwrite=request.force)

    write(_TABLE, figures_csv(plan, images, request.metrics))
    curves, averages = {}, Averages(images, request.metrics)
    for name, stem in file_stems(plan).items():
        origin = "from real files"
        if any(point.only_estimates for point in plan[name]):
            origin = "estimated by the training channel, with no file written"
        description = f"Means over {terminal.counted(len(images), 'image')}, {origin}"
        curves[name] = Curve(
            name, ". ".join([description, *(each.rstrip(".") for each in averages.remarks)]), averages.of(name)
        )
        write(f"{stem}.json", curves[name].to_json())
    ours = [curves[name] for name in own]
    others = [curves[name] for name in plan if name not in own] + _with_unique_names(published, list(plan))
    metrics = [key for key in request.metrics if ours[0].points(key)]
    title, succeeded = request.photos.resolve().name, not any(each.error for each in images)
    bd_rates = each_bd_rate(images, own, metrics)
    makers = {_BD_RATES: lambda: bd_rates_csv(images, bd_rates)} if bd_rates else {}
    makers |= {_REPORT: lambda: _print_and_encode(report.whole_report(ours, others, metrics, bd_rates))}
    makers |= {metric_named(key).plot_name: partial(plots.plot, ours, others, title, key) for key in metrics}
    for name, make in makers.items():
        try:
            write(name, make())
        except Exception as error:  # matplotlib can fail in any way, on a user's settings or fonts
            terminal.fail(f"cannot write {request.output / name}: {cause_of(error)}. The figures are in {_TABLE}")
            succeeded = False
    terminal.say(f"wrote {terminal.counted(len(curves), 'curve')} and each image's figures to {request.output}")
    return succeeded


def _print_and_encode(text: str) -> bytes:
    terminal.say(*text.split("\n"))
    return text.encode()


def _with_unique_names(published: dict[Path, Curve], taken: list[str]) -> list[Curve]:
    """Return the published curves, adding the file's name to each curve whose name clashes with another."""
    names, stems = [*taken, *(curve.name for curve in published.values())], [path.stem for path in published]
    found = []
    for path, curve in published.items():
        file = path.name if stems.count(path.stem) == 1 else Path(*path.parts[-2:]).as_posix()
        taken = [*taken, unused(curve.name if names.count(curve.name) == 1 else f"{curve.name} ({file})", taken)]
        found.append(replace(curve, name=taken[-1]))
    return found
