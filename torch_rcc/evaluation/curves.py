"""Rate-distortion curves in CompressAI's results schema."""

import json
import math
from dataclasses import asdict, dataclass

from torch_rcc.metrics.table import METRICS, PSNR

RATE = "bpp"
ENCODING_TIME, DECODING_TIME = "encoding_time", "decoding_time"
ESTIMATED_RATE, ESTIMATED_PSNR = "estimated-bpp", "estimated-psnr-rgb"
Point = tuple[float, float]


def rate_key(metric: str) -> str:
    """Return the key of the rates of a metric that counts other images than PSNR does."""
    return f"{RATE}-{metric}"


@dataclass(frozen=True)
class Curve:
    """A rate-distortion curve. For each figure, ``results`` holds one value per point: the mean over the images."""

    name: str
    description: str
    results: dict[str, list[float]]

    def to_json(self) -> bytes:
        return (json.dumps(asdict(self), indent=1) + "\n").encode()

    def points(self, metric: str = PSNR) -> list[Point]:
        """Return the rates and the figures, with MS-SSIM in dB; or nothing if the curve lacks that metric."""
        if metric not in self.results:
            return []
        values = self.results[metric]
        if metric in METRICS and METRICS[metric].is_similarity:
            values = [-10 * math.log10(max(1 - value, 1e-10)) for value in values]
        return sorted(zip(self.results.get(rate_key(metric), self.results[RATE]), values, strict=True))

    def estimate(self) -> "Curve":
        """Return the curve of the rates and PSNRs that the training channel estimates."""
        results = {RATE: self.results[ESTIMATED_RATE], PSNR: self.results[ESTIMATED_PSNR]}
        return Curve(f"{self.name}, training estimate", self.description, results)
