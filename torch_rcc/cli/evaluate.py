"""``torch-rcc eval``: models and a folder of photos in; each image's figures, curves, BD-rates and plots out."""

import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from tqdm import tqdm

from torch_rcc.cli.workers import KILLED, spread
from torch_rcc.errors import RCCError, cause_of
from torch_rcc.evaluation.curve_files import load_curve
from torch_rcc.evaluation.curves import Curve
from torch_rcc.evaluation.images import ImageResult, listing_of, measure_images, named_photos
from torch_rcc.evaluation.metrics import metric_named
from torch_rcc.evaluation.outputs import REPORT, TABLE, output_names, outputs_of, with_unique_names
from torch_rcc.evaluation.plan import Evaluation, Plan, plan_baselines, plan_models
from torch_rcc.support import terminal
from torch_rcc.support.devices import usable_device
from torch_rcc.support.files import refuse_existing, write_atomically
from torch_rcc.support.ranks import Ranks

_KEPT = "files"


@dataclass(frozen=True)
class EvalCommand:
    """The arguments of ``eval``. ``request`` has those that say what is measured."""

    request: Evaluation
    photos: Path
    output: Path
    baselines: list[str]
    compare: list[Path]
    names: list[str]
    jobs: int
    force: bool

    def run(self) -> bool:
        """Measure every curve on every image, and write the results. Return whether all were measured and written."""
        ranks, metrics = Ranks.of_launcher(), self.request.metrics
        quiet = terminal.OutputSettings(quiet=True)
        with terminal.using_settings(terminal.output_settings() if ranks.number == 0 else quiet):
            for key in metrics:
                metric_named(key)  # which refuses a bad one
            listing, files = listing_of(self.photos), _load_curves(self.compare, metrics)
            usable_device(self.request.flags.device or "cpu")
            plan, own, published = self._curves(files)
        self._check_output([*output_names(plan, metrics), *([_KEPT] if self.request.keep else [])])
        with ranks.joined() as gather:
            images = gather(list(self._measure(plan, ranks.share(listing.files), shows_progress=ranks.number == 0)))
        if not images:
            raise RCCError(f"none of the images in {self.photos} can be measured")
        if ranks.number > 0:
            return True
        images.sort(key=lambda image: image.name)
        is_written = self._write(outputs_of(plan, own, images, published, metrics, self.photos.resolve().name))
        terminal.say(f"wrote {terminal.counted(len(plan), 'curve')} and each image's figures to {self.output}")
        if skipped := len(listing.files) - len(images):
            terminal.fail(
                f"the results leave out {skipped} of {len(listing.files)} images, which could not be measured"
            )
        return is_written and not (skipped or listing.unreadable or any(image.error for image in images))

    def _curves(self, files: dict[Path, Curve]) -> tuple[Plan, list[str], list[Curve]]:
        """Return the curves to measure, the names of those that are the models', and the published curves.

        ``names`` has one for each model, or else names the curves in their order: the models', or all of them.
        """
        request, names = self.request, self.names
        if not all(name.strip() for name in names):
            raise RCCError("--names has an empty name")
        if len(names) == len(request.models):
            models = [replace(model, name=name) for model, name in zip(request.models, names, strict=True)]
            request, names = replace(request, models=models), []
        own = plan_models(request)
        plan = own | plan_baselines(self.baselines, own)
        published = with_unique_names(files, list(plan))
        usual = [*plan, *(curve.name for curve in published)]
        if len(names) not in (0, len(own), len(plan), len(usual)):
            raise RCCError(
                f"--names has {terminal.counted(len(names), 'name')}; give one for each --model, or one for each of "
                f"these curves: {'; '.join(usual)}"
            )
        names = [*names, *usual[len(names) :]]
        if len(set(names)) < len(names):
            raise RCCError(f"two curves would have the name {max(names, key=names.count)}; give --names that differ")
        published = [replace(curve, name=name) for curve, name in zip(published, names[len(plan) :], strict=True)]
        return dict(zip(names, plan.values(), strict=False)), names[: len(own)], published

    def _check_output(self, names: list[str]) -> None:
        for name in [] if self.force else names:
            refuse_existing(self.output / name)
        if any(folder.is_file() for folder in (self.output, *self.output.parents)):
            raise RCCError(f"{self.output} is a file, or lies in one; -o names the folder for the results")

    def _measure(self, plan: Plan, paths: Sequence[Path], shows_progress: bool) -> Iterator[ImageResult]:
        results = spread(partial(measure_images, self.request, plan), named_photos(self.photos, paths), self.jobs)
        hides_bar = terminal.output_settings().quiet or not shows_progress
        for (_, path), result in tqdm(results, total=len(paths), unit="image", leave=False, disable=hides_bar):
            for text in result.notes if result else ():
                terminal.note(f"{path}: {text}")
            if result is None or result.error:
                terminal.show(f"skipping {path}: {result.error if result else KILLED}", stream=sys.stderr)
                continue
            try:
                for name, data in result.files.items():
                    write_atomically(self.output / _KEPT / name, data, overwrite=self.force)
            except (RCCError, OSError) as error:
                terminal.fail(f"cannot write {self.output / _KEPT / name}: {cause_of(error)}")
                result.error = cause_of(error)
            yield replace(result, files={})

    def _write(self, makers: dict[str, Callable[[], bytes]]) -> bool:
        """Write each file, and print the report. Return whether all were written."""
        succeeded = True
        for name, make in makers.items():
            try:
                data = make()
                if name == REPORT:
                    terminal.say(*data.decode().split("\n"))
                write_atomically(self.output / name, data, overwrite=self.force)
            except Exception as error:  # matplotlib can fail in any way, on a user's settings or fonts
                if name == TABLE:
                    raise
                terminal.fail(f"cannot write {self.output / name}: {cause_of(error)}. The figures are in {TABLE}")
                succeeded = False
        return succeeded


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
