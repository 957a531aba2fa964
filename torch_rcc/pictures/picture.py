"""A picture in memory: the 8-bit pixels that a viewer shows, with their alpha, colour information and metadata."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from torch_rcc.pictures.colour import png_colour_info
from torch_rcc.pictures.limits import Colour
from torch_rcc.pictures.metadata import Metadata

Pixels = NDArray[np.uint8]


@dataclass(frozen=True)
class Picture:
    """An upright 8-bit picture.

    Attributes:
        pixels: Shape ``(height, width, 3)``; three equal channels if the picture is grey.
        alpha: Shape ``(height, width)``, or None.
        profile: An ICC profile, or nothing for sRGB.
        png_colour: A PNG's gamma and chromaticities, or nothing.
        signal: Code points and HDR levels, as the bodies of PNG's chunks, by name.
        notes: What was changed or ignored on reading.
        losses: How the pixels differ from the source's samples, so that no file of them is lossless.
        source_bytes: The size of the file that ``read_picture`` read, or None.
    """

    pixels: Pixels
    colour: Colour = "colour"
    alpha: Pixels | None = None
    profile: bytes = b""
    png_colour: bytes = b""
    signal: dict[str, bytes] = field(default_factory=dict)
    metadata: Metadata = field(default_factory=Metadata)
    notes: tuple[str, ...] = ()
    losses: tuple[str, ...] = ()
    source_bytes: int | None = None

    def with_planes(self, planes: Pixels) -> "Picture":
        """Return this picture with other pixels, and with another alpha if ``planes`` has a fourth."""
        return replace(self, pixels=planes[..., :3], alpha=planes[..., 3] if planes.shape[2] == 4 else self.alpha)

    def remark_on_losses(self) -> str | None:
        if not self.losses:
            return None
        return f"the file is not a lossless copy of its source, so keep the original: {'; '.join(self.losses)}"

    def to_image(self) -> Image.Image:
        image = Image.fromarray(self.pixels[..., 0] if self.colour == "grey" else self.pixels)
        if self.alpha is not None:
            image = Image.merge(image.mode + "A", (*image.split(), Image.fromarray(self.alpha)))
        image.info.update(png_colour_info(self.png_colour) | self.signal | self.metadata.to_info())
        if self.profile:
            image.info["icc_profile"] = self.profile
        return image
