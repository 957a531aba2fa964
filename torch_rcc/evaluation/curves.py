"""Rate-distortion curves in CompressAI's results schema, and BD-rates between them."""

import json
import math
from dataclasses import asdict, dataclass
from pathlib import Path

import bjontegaard

from torch_rcc.errors import RCCError

RATE, PSNR, MS_SSIM = "bpp", "psnr-rgb", "ms-ssim-rgb"
ENCODING_TIME, DECODING_TIME = "encoding_time", "decoding_time"
ESTIMATED_RATE, ESTIMATED_PSNR = "estimated-bpp", "estimated-psnr-rgb"


@dataclass(frozen=True)
class Curve:
    """``results`` holds, for each figure, one value per point: its mean over the images."""

    name: str
    description: str
    results: dict[str, list[float]]

    @classmethod
    def load(cls, path: Path) -> "Curve":
        try:
            contents = json.loads(path.read_bytes())
            results = dict(contents.get("results", contents))
            results.setdefault(PSNR, results.get("psnr"))
            curve = cls(str(contents.get("name", path.stem)), str(contents.get("description", "")), results)
            if curve.points() and all(rate > 0 and math.isfinite(rate + psnr) for rate, psnr in curve.points()):
                return curve
        except OSError as error:
            raise RCCError(f"cannot read {path}: {error.strerror}") from None
        except (ValueError, TypeError, KeyError, AttributeError):
            pass
        raise RCCError(f'{path} is not JSON with "results" that hold equally long lists "{RATE}" and "{PSNR}"')

    def to_json(self) -> bytes:
        return (json.dumps(asdict(self), indent=1) + "\n").encode()

    def points(self) -> list[tuple[float, float]]:
        return sorted(zip(self.results[RATE], self.results[PSNR], strict=True))

    def estimate(self) -> "Curve":
        """Return the curve that training sees."""
        results = {RATE: self.results[ESTIMATED_RATE], PSNR: self.results[ESTIMATED_PSNR]}
        return Curve(f"{self.name}, training estimate", self.description, results)


def bd_rate_percent(curve: Curve, anchor: Curve) -> float | None:
    """Return how much larger ``curve``'s files are at equal PSNR, where both reach; None if nowhere."""
    fronts = [_rising(each.points()) for each in (anchor, curve)]
    if min(map(len, fronts)) < 2 or max(front[0][1] for front in fronts) >= min(front[-1][1] for front in fronts):
        return None
    columns = [column for front in fronts for column in zip(*front, strict=True)]
    return float(bjontegaard.bd_rate(*columns, method="pchip", require_matching_points=False, min_overlap=0))


def _rising(points: list[tuple[float, float]]) -> list[tuple[float, float]]:
    """Drop the points that cost more for no more PSNR."""
    front = points[:1]
    for rate, psnr in points[1:]:
        if rate > front[-1][0] and psnr > front[-1][1]:
            front.append((rate, psnr))
    return front
