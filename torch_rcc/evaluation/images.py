"""Each image's own figures: measuring them, and their tables."""

import csv
import io
import json
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from PIL import Image

from torch_rcc.codecs.remarks import reporting_to
from torch_rcc.errors import cause_of
from torch_rcc.evaluation import curves
from torch_rcc.evaluation.bd_rates import EachBDRate, bd_rate
from torch_rcc.evaluation.measure import BYTES, Figures
from torch_rcc.evaluation.plan import Evaluation, Plan, file_stems
from torch_rcc.metrics.table import MS_SSIM, PSNR
from torch_rcc.pictures.reading import read_picture
from torch_rcc.pictures.writing import image_bytes
from torch_rcc.support.terminal import printable

_FIGURES = [BYTES, curves.RATE, PSNR, MS_SSIM, curves.ENCODING_TIME, curves.DECODING_TIME]
_FIGURES += [curves.ESTIMATED_RATE, curves.ESTIMATED_PSNR]


@dataclass
class ImageResult:
    """What was measured on one image.

    ``name`` is its path below the folder. ``figures`` are by curve, then by point. ``files`` are for ``--keep``.
    """

    name: Path
    size: tuple[int, int] = (0, 0)
    notes: tuple[str, ...] = ()
    figures: dict[str, list[Figures]] = field(default_factory=dict)
    files: dict[Path, bytes] = field(default_factory=dict)
    error: str | None = None

    def curve(self, name: str, metric: str) -> curves.Curve:
        """Return this image's own curve, of the points at which it has that metric."""
        points: list[Any] = [point for point in self.figures[name] if point[metric] is not None]
        return curves.Curve(name, "", {key: [point[key] for point in points] for key in (curves.RATE, metric)})


def measure_image(request: Evaluation, plan: Plan, path: Path) -> ImageResult:
    """Measure one image at every point of ``plan``. A failure is not raised, but put in the result's ``error``."""
    result = ImageResult(Path(path.name) if path == request.photos else path.relative_to(request.photos))
    try:
        picture = read_picture(path, request.reading)
        result.size, result.notes = (picture.pixels.shape[1], picture.pixels.shape[0]), picture.notes
        for name, stem in file_stems(plan).items():
            for number, point in enumerate(plan[name], 1):
                with reporting_to(lambda remark: None):  # the figures say how far off a picture is
                    figures, file, decoded = point.measure(picture, request.metrics)
                result.figures.setdefault(name, []).append(figures)
                kept = Path(
                    stem,
                    f"{result.name}.{number if point.quality is None or point.arguments else f'q{point.quality:g}'}",
                )
                if request.keep:
                    result.files[Path(f"{kept}.png")] = image_bytes(Image.fromarray(decoded))
                    result.files |= {} if file is None else {Path(f"{kept}{point.suffix}"): file}
    except Exception as error:  # Pillow's encoders fail too, at sizes past their formats'; the other images go on
        result.error = cause_of(error)
    return result


def figures_csv(plan: Plan, images: list[ImageResult], metrics: list[str]) -> bytes:
    more = [key for key in metrics if key not in _FIGURES]
    rows: list[list[Any]] = [["image", "width", "height", "curve", "model", "quality", *_FIGURES, "arguments", *more]]
    for image in images:
        for name, points in plan.items():
            for point, figures in zip(points, image.figures[name], strict=True):
                usual = [value and round(value, 6) for value in map(figures.get, _FIGURES)]
                quality = "" if point.quality is None else f"{point.quality:g}"
                start = [_cell(image.name.as_posix(), "./"), *image.size, _cell(name, "'"), _cell(point.model, "./")]
                arguments = json.dumps(point.arguments) if point.arguments else ""
                rows.append([*start, quality, *usual, arguments, *map(figures.get, more)])
    return _csv(rows)


def each_bd_rate(images: list[ImageResult], ours: Collection[str], metrics: list[str]) -> EachBDRate:
    """Compare each of our curves with every other that was measured, image by image."""
    pairs = [(curve, anchor) for curve in ours for anchor in images[0].figures if anchor != curve]
    return {
        (key, curve, anchor): [bd_rate(image.curve(curve, key), image.curve(anchor, key), key) for image in images]
        for key in metrics
        for curve, anchor in pairs
    }


def bd_rates_csv(images: list[ImageResult], bd_rates: EachBDRate) -> bytes:
    rows: list[list[Any]] = [["image", "curve", "anchor", "metric", "bd-rate", "remark"]]
    for (key, curve, anchor), found in bd_rates.items():
        for image, (percent, remark) in zip(images, found, strict=True):
            names = _cell(image.name.as_posix(), "./"), _cell(curve, "'"), _cell(anchor, "'")
            rows.append([*names, key, percent and round(percent, 3), remark])
    return _csv(rows)


def _csv(rows: list[list[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue().encode()


def _cell(name: str, prefix: str) -> str:
    """Return ``name`` for a CSV cell, after ``prefix`` if a spreadsheet would otherwise run it as a formula."""
    return prefix * name.startswith(("=", "+", "-", "@")) + printable(name)
