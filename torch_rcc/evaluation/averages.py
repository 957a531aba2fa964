"""Averaging each image's figures into curves. A metric's mean and its rate are always over the same images."""

from collections.abc import Sequence
from statistics import fmean

from torch_rcc.evaluation.curves import ESTIMATED_PSNR, ESTIMATED_RATE, RATE, Curve, rate_key
from torch_rcc.evaluation.images import ImageResult
from torch_rcc.evaluation.measure import BYTES
from torch_rcc.evaluation.metrics import metric_named
from torch_rcc.evaluation.plan import Plan
from torch_rcc.metrics.table import EXACT_DB, PSNR
from torch_rcc.pictures.difference import decibels
from torch_rcc.support import terminal


class Averages:
    """Takes means over ``images``. Each metric counts the same images in every curve, so that curves compare.

    A PSNR has no upper bound, and one picture that comes back exactly would outweigh all others. So a picture that is
    exact at any point is left out of that metric. If that leaves none, the PSNR is that of the mean MSE.
    """

    def __init__(self, images: list[ImageResult], metrics: Sequence[str]) -> None:
        self._images, self._counted, self._pooled = images, dict[str, list[ImageResult]](), set[str]()
        self.remarks: list[str] = []
        for key in metrics:
            metric, figures = metric_named(key), [(image, _all_figures(image, key)) for image in images]
            counted = [image for image, values in figures if None not in values]
            cause = "too small for it, or without a finite figure"
            if metric.is_psnr:
                counted = [image for image, values in figures if max(filter(None, values), default=0) < EXACT_DB]
                cause = "exact at some point of some curve"
            if metric.is_psnr and not counted:
                counted = images
                self._pooled.add(key)
                self.remarks.append(f"{metric.title} is that of the mean MSE, since every image is {cause}.")
            elif left_out := len(images) - len(counted):
                self.remarks.append(
                    f"{metric.title} and its rate leave out {left_out} of {len(images)} images: {cause}."
                )
            self._counted[key] = counted

    def of(self, curve: str) -> dict[str, list[float]]:
        """Return a curve's means, with its points in order of rate."""
        points = [self._point(curve, number) for number in range(len(self._images[0].figures[curve]))]
        points.sort(key=lambda point: point[RATE])
        return {key: [float(f"{point[key]:.8g}") for point in points] for key in points[0]}

    def _point(self, curve: str, number: int) -> dict[str, float]:
        def mean(key: str, images: list[ImageResult], is_pooled: bool = False) -> float:
            values: list = [image.figures[curve][number][key] for image in images]
            return decibels(fmean(255**2 * 10 ** (-value / 10) for value in values)) if is_pooled else fmean(values)

        point = {}
        for key in self._images[0].figures[curve][number]:
            metric = PSNR if key in (RATE, ESTIMATED_RATE, ESTIMATED_PSNR) else key
            if key != BYTES and (images := self._counted.get(metric, self._images)):
                point[key] = mean(key, images, metric in self._pooled and key not in (RATE, ESTIMATED_RATE))
                if key in self._counted and images != self._counted[PSNR]:
                    point[rate_key(key)] = mean(RATE, images)
        return point


def _all_figures(image: ImageResult, key: str) -> list[float | None]:
    return [point[key] for points in image.figures.values() for point in points]


def curves_of(plan: Plan, images: list[ImageResult], metrics: Sequence[str]) -> dict[str, Curve]:
    """Return each curve of ``plan``, as the mean over ``images``."""
    curves, averages = {}, Averages(images, metrics)
    for name, points in plan.items():
        origin = "from real files"
        if any(point.only_estimates for point in points):
            origin = "estimated by the training channel, with no file written"
        sentences = [f"Means over {terminal.counted(len(images), 'image')}, {origin}"]
        sentences += [remark.rstrip(".") for remark in averages.remarks]
        curves[name] = Curve(name, ". ".join(sentences), averages.of(name))
    return curves
