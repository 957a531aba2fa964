"""Each image's own figures: measuring them, and their tables."""

import csv
import io
import json
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from math import prod
from pathlib import Path
from typing import Any

import torch
from PIL import Image

from torch_rcc.codecs.image.batching import limits_on, windows_of
from torch_rcc.codecs.image.codec import as_picture
from torch_rcc.codecs.remarks import reporting_to
from torch_rcc.errors import RCCError, attempted, cause_of
from torch_rcc.evaluation import curves
from torch_rcc.evaluation.bd_rates import EachBDRate, compared
from torch_rcc.evaluation.measure import BYTES, Figures
from torch_rcc.evaluation.plan import Evaluation, Plan, file_stems
from torch_rcc.metrics.table import MS_SSIM, PSNR
from torch_rcc.pictures.finding import Listing, list_pictures
from torch_rcc.pictures.picture import Picture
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


Photo = tuple[Path, Any]  # its name, and its path or anything that ``ImageCodec.encode`` takes


def measure_images(request: Evaluation, plan: Plan, photos: Iterable[Photo]) -> Iterator[ImageResult]:
    """Measure each photo at every point of ``plan``, a few at a time. A failure is put in the result's ``error``."""
    read = (_read(request, *photo) for photo in photos)
    device = torch.device(request.flags.device or "cpu")
    for window in windows_of(read, lambda pair: prod(pair[0].size), limits_on(device).window_pixels):
        with reporting_to(lambda remark: None):  # the figures say how far off a picture is
            for name, stem in file_stems(plan).items():
                for number, point in enumerate(plan[name], 1):
                    label = number if point.quality is None or point.arguments else f"q{point.quality:g}"
                    _measure_point(request, window, point, name, Path(stem, f"{{}}.{label}"))
        yield from (result for result, _ in window)


def _read(request: Evaluation, name: Path, photo: Any) -> tuple[ImageResult, Any]:
    """Return an empty result, and the picture without its transparency and profile, which no codec is given."""
    picture = (
        attempted(read_picture, photo, request.reading) if isinstance(photo, Path) else attempted(as_picture, photo)
    )
    if isinstance(picture, Exception):
        return ImageResult(name, error=cause_of(picture)), None
    height, width, _ = picture.pixels.shape
    return ImageResult(name, (width, height), picture.notes), Picture(picture.pixels, picture.colour)


def _measure_point(
    request: Evaluation, window: list[tuple[ImageResult, Any]], point: Any, curve: str, kept_as: Path
) -> None:
    """Add one point's figures to each result that has no error. ``kept_as`` is the pattern of its files' names."""
    good = [(result, picture) for result, picture in window if result.error is None]
    measured = point.measure([picture for _, picture in good], request.metrics) if good else []
    for (result, _), measurement in zip(good, measured, strict=True):
        if isinstance(measurement, Exception):  # Pillow's encoders fail too, at sizes past their formats'
            result.error = cause_of(measurement)
            continue
        figures, file, decoded = measurement
        result.figures.setdefault(curve, []).append(figures)
        if request.keep:
            kept = str(kept_as).format(result.name)
            result.files[Path(f"{kept}.png")] = image_bytes(Image.fromarray(decoded))
            result.files |= {} if file is None else {Path(f"{kept}{point.suffix}"): file}


def named_photos(photos: Path, paths: Iterable[Path]) -> list[Photo]:
    """Return each of ``paths`` with its name below ``photos``, which is a folder or the one picture."""
    return [(Path(path.name) if path == photos else path.relative_to(photos), path) for path in paths]


def listing_of(photos: Path) -> Listing:
    """Return the pictures under a folder, or the one picture that ``photos`` is."""
    if not photos.exists():
        raise RCCError(f"there is no picture or folder {photos}")
    return list_pictures(photos) if photos.is_dir() else Listing(photos.parent, [photos])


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
        (key, curve, anchor): [compared(image.curve(curve, key), image.curve(anchor, key), key) for image in images]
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
    return prefix + printable(name) if name.lstrip().startswith(("=", "+", "-", "@")) else printable(name)
