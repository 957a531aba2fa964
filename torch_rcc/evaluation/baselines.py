"""The standard codecs that an evaluation compares with."""

import io
from dataclasses import dataclass, field
from typing import Any

import imagecodecs
import numpy as np
from PIL import Image

from torch_rcc.errors import cause_of


@dataclass(frozen=True)
class Baseline:
    """A codec that Pillow writes. Its ``qualities`` span about 0.15 to 2 bpp on photos, or more."""

    name: str
    format: str
    qualities: tuple[float, ...]
    options: dict[str, Any] = field(default_factory=dict)

    def encode(self, image: Image.Image, quality: float) -> bytes:
        grey = {"subsampling": "4:0:0"} if image.mode == "L" and self.format == "avif" else {}
        file = io.BytesIO()
        image.save(file, self.format, quality=quality, **self.options | grey)
        return file.getvalue()

    def decode(self, data: bytes) -> Image.Image:
        return Image.open(io.BytesIO(data))

    def why_unavailable(self) -> str | None:
        try:
            self.encode(Image.new("RGB", (8, 8)), self.qualities[0])
        except Exception as error:  # a library that lacks a codec or an option fails in its own way
            return cause_of(error)
        return None


class JpegXl(Baseline):
    """JPEG XL, by libjxl. Its qualities are Butteraugli distances, so lower is better."""

    def encode(self, image: Image.Image, quality: float) -> bytes:
        return bytes(imagecodecs.jpegxl_encode(np.asarray(image), distance=quality, lossless=False, **self.options))

    def decode(self, data: bytes) -> Image.Image:
        return Image.fromarray(imagecodecs.jpegxl_decode(data))


def _slow_avif(tune: str) -> dict[str, Any]:
    return {"subsampling": "4:4:4", "speed": 4, "advanced": {"tune": tune}}


BASELINES = {
    "jpeg": Baseline("JPEG", "jpeg", (5, 10, 15, 25, 40, 60, 75, 85, 92)),
    "webp": Baseline("WebP", "webp", (0, 4, 12, 25, 45, 65, 80, 87, 92)),
    "avif": Baseline("AVIF", "avif", (10, 20, 30, 40, 50, 60, 70, 80)),
    "avif-tuned": Baseline("AVIF, tuned", "avif", (15, 28, 40, 52, 64, 76, 86, 93), _slow_avif("psnr")),
    "avif-visual": Baseline("AVIF, visual", "avif", (10, 22, 35, 48, 60, 72, 84, 93), _slow_avif("iq")),
    "jxl": JpegXl("JXL", "jxl", (14, 9, 6, 4, 2.6, 1.7, 1.1, 0.7, 0.45), {"effort": 7}),
}
