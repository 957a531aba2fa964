"""Each image's own figures: measuring them, their table, and their means."""

import csv
import io
import json
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean

from PIL import Image

from torch_rcc.errors import cause_of
from torch_rcc.evaluation import curves
from torch_rcc.evaluation.measure import BYTES, Figures
from torch_rcc.evaluation.plan import Evaluation, Plan, file_stems
from torch_rcc.pictures.reading import read_picture
from torch_rcc.pictures.writing import image_bytes
from torch_rcc.terminal import printable

_FIGURES = (BYTES, curves.RATE, curves.PSNR, curves.MS_SSIM, curves.ENCODING_TIME, curves.DECODING_TIME)
_FIGURES += (curves.ESTIMATED_RATE, curves.ESTIMATED_PSNR)  # type: ignore[assignment]


@dataclass
class ImageResult:
    """``name`` is its path below the folder. ``figures`` are by curve, then by point. ``files`` are to be kept."""

    name: Path
    size: tuple[int, int] = (0, 0)
    notes: tuple[str, ...] = ()
    figures: dict[str, list[Figures]] = field(default_factory=dict)
    files: dict[Path, bytes] = field(default_factory=dict)
    error: str | None = None


def measure_image(request: Evaluation, plan: Plan, path: Path) -> ImageResult:
    result = ImageResult(path.relative_to(request.photos))
    try:
        picture = read_picture(path, request.reading)
        result.size, result.notes = (picture.pixels.shape[1], picture.pixels.shape[0]), picture.notes
        for name, stem in file_stems(plan).items():
            for number, point in enumerate(plan[name], 1):
                figures, file, decoded = point.measure(picture)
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


def means(images: list[list[Figures]]) -> dict[str, list[float]]:
    """Average each point over the images that have each figure, and sort the points by rate."""
    points = []
    for figures in zip(*images, strict=True):
        known = {key: [value for image in figures if (value := image[key]) is not None] for key in figures[0]}
        points.append({key: round(fmean(values), 6) for key, values in known.items() if values and key != BYTES})
    points.sort(key=lambda point: point[curves.RATE])
    return {key: [point[key] for point in points] for key in points[0]}


def to_csv(plan: Plan, images: list[ImageResult]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(["image", "width", "height", "curve", "model", "quality", *_FIGURES, "arguments"])
    for image in images:
        for name, points in plan.items():
            for point, figures in zip(points, image.figures[name], strict=True):
                values = [value and round(value, 6) for value in map(figures.get, _FIGURES)]
                names = _cell(image.name.as_posix(), "./"), _cell(name, "'"), _cell(point.model, "./")
                quality = "" if point.quality is None else f"{point.quality:g}"
                writer.writerow(
                    [
                        names[0],
                        *image.size,
                        *names[1:],
                        quality,
                        *values,
                        json.dumps(point.arguments) if point.arguments else "",
                    ]
                )
    return text.getvalue().encode()


def _cell(name: str, guard: str) -> str:
    """A spreadsheet would run a name that starts as a formula does."""
    return guard * name.startswith(("=", "+", "-", "@")) + printable(name)
