"""Rate-distortion curves in CompressAI's results schema, and BD-rates between them."""

import json
import math
from dataclasses import asdict, dataclass

import bjontegaard

RATE, PSNR, MS_SSIM = "bpp", "psnr-rgb", "ms-ssim-rgb"
ENCODING_TIME, DECODING_TIME = "encoding_time", "decoding_time"
ESTIMATED_RATE, ESTIMATED_PSNR = "estimated-bpp", "estimated-psnr-rgb"
Point = tuple[float, float]


@dataclass(frozen=True)
class Curve:
    """``results`` holds, for each figure, one value per point: its mean over the images."""

    name: str
    description: str
    results: dict[str, list[float]]

    def to_json(self) -> bytes:
        return (json.dumps(asdict(self), indent=1) + "\n").encode()

    def points(self, metric: str = PSNR) -> list[Point]:
        """Return the rates and the decibels, or nothing if the curve lacks that metric."""
        if metric not in self.results:
            return []
        values = self.results[metric]
        decibels = [-10 * math.log10(max(1 - value, 1e-10)) for value in values] if metric == MS_SSIM else values
        return sorted(zip(self.results[RATE], decibels, strict=True))

    def estimate(self) -> "Curve":
        """Return the curve that training sees."""
        results = {RATE: self.results[ESTIMATED_RATE], PSNR: self.results[ESTIMATED_PSNR]}
        return Curve(f"{self.name}, training estimate", self.description, results)


def bd_rate_percent(curve: Curve, anchor: Curve, metric: str = PSNR) -> float | None:
    """Return how much larger ``curve``'s files are at equal quality, where both reach; None if nowhere."""
    fronts = [_rising(each.points(metric)) for each in (anchor, curve)]
    if min(map(len, fronts)) < 2 or max(front[0][1] for front in fronts) >= min(front[-1][1] for front in fronts):
        return None
    columns = [column for front in fronts for column in zip(*front, strict=True)]
    return float(bjontegaard.bd_rate(*columns, method="pchip", require_matching_points=False, min_overlap=0))


def _rising(points: list[Point]) -> list[Point]:
    """Drop each point that another beats or equals in both rate and quality."""
    front: list[Point] = []
    for rate, decibels in sorted(points, key=lambda point: (point[0], -point[1])):
        if rate > 0 and (not front or decibels > front[-1][1]):
            front.append((rate, decibels))
    return front
