"""Any Pillow image as the 8-bit pixels that a viewer shows, plus what must travel beside them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps

from torch_rcc.codec.colour import png_colour, png_colour_info, resolve_profile
from torch_rcc.codec.container import Colour
from torch_rcc.codec.limits import check_size
from torch_rcc.errors import RCCError

Pixels = NDArray[np.uint8]
_DEPTH_NOTE = "the depth is reduced to 8 bits per channel"


@dataclass(frozen=True)
class Picture:
    """An upright 8-bit picture.

    Attributes:
        pixels: Shape ``(height, width, 3)``; three equal channels if the picture is grey.
        alpha: Shape ``(height, width)``, or None.
        profile: An ICC profile, or nothing for sRGB.
        png_colour: A PNG's gamma and chromaticities, or nothing.
        notes: What was changed or ignored on reading.
    """

    pixels: Pixels
    colour: Colour = "colour"
    alpha: Pixels | None = None
    profile: bytes = b""
    png_colour: bytes = b""
    notes: tuple[str, ...] = ()

    @classmethod
    def from_image(cls, image: Image.Image) -> "Picture":
        if not isinstance(image, Image.Image):
            raise RCCError(f"expected a PIL image, not {type(image).__name__}; open a file with PIL.Image.open")
        check_size(*image.size)
        try:
            return _read(image)
        except RCCError:
            raise
        except (OSError, ValueError, SyntaxError, EOFError) as error:  # Pillow raises all of these
            raise RCCError(f"the image is damaged or cannot be converted: {error}") from None

    def to_image(self) -> Image.Image:
        image = Image.fromarray(self.pixels[..., 0] if self.colour == "grey" else self.pixels)
        if self.alpha is not None:
            image = Image.merge(image.mode + "A", (*image.split(), Image.fromarray(self.alpha)))
        image.info.update(png_colour_info(self.png_colour))
        if self.profile:
            image.info["icc_profile"] = self.profile
        return image


def check_single_frame(image: Image.Image) -> None:
    # The further frames of an MPO are previews or depth maps, and those of a PSD are its layers.
    frames = 1 if image.format in ("MPO", "PSD") else getattr(image, "n_frames", 1)
    if frames > 1:
        kind = f"a multi-page file of {frames} pages" if image.format == "TIFF" else f"an animation of {frames} frames"
        raise RCCError(f"this is {kind}, and only single pictures can be coded; save one of them on its own")


def _read(image: Image.Image) -> Picture:
    check_single_frame(image)
    layout, info = _stored_layout(image), dict(image.info)
    notes = [_DEPTH_NOTE] if _is_deep(image, layout) else []
    keyed = _colour_key_alpha(image, layout)
    if keyed is not None:
        image = image.copy()
        del image.info["transparency"]
    image = _eight_bit(image)
    if keyed is not None:
        image = image.convert("RGBA" if image.mode == "RGB" else "LA")
        image.putalpha(Image.fromarray(keyed))
    palette = image.mode in ("P", "PA")
    grey = image.mode in ("1", "L", "LA", "La") or layout.startswith("LA;")
    ImageOps.exif_transpose(image := image.copy(), in_place=True)

    alpha = None
    if image.has_transparency_data:
        image = image.convert("LA" if image.mode == "La" else "RGBA")
        alpha = np.asarray(image.getchannel("A"))
    if image.mode != "CMYK":
        image = image.convert("L" if grey else "RGB")
    profile = info.get("icc_profile") or b""
    chunks = b"" if profile else png_colour(info)
    if profile:
        image, profile = resolve_profile(image, profile, notes)
    pixels = np.asarray(image.convert("RGB"))
    colour: Colour = "colour"
    if grey or (np.array_equal(pixels[..., 0], pixels[..., 1]) and np.array_equal(pixels[..., 1], pixels[..., 2])):
        colour = "grey" if grey or (palette and not profile) else "grey as RGB"
    return Picture(pixels, colour, alpha, profile, chunks, tuple(notes))


def _stored_layout(image: Image.Image) -> str:
    """Return Pillow's raw mode, such as ``RGB;16B``. It is forgotten once the image is loaded."""
    arguments = image.tile[0][3] if getattr(image, "tile", None) else None  # type: ignore[attr-defined]
    layout = arguments[0] if isinstance(arguments, tuple) and arguments else arguments
    return layout if isinstance(layout, str) else ""


def _is_deep(image: Image.Image, layout: str) -> bool:
    return image.mode[0] in "IF" or any(suffix in layout for suffix in (";16B", ";16L", ";16N"))


def _eight_bit(image: Image.Image) -> Image.Image:
    """Scale deep grey to 8 bits. Pillow does that for deep colour, but would clip this."""
    if image.mode[0] not in "IF":
        return image
    values, white = np.asarray(image, np.float32), 1 if image.mode == "F" else 65535
    if not (values.min() >= 0 and values.max() <= white):
        raise RCCError(
            f"this mode {image.mode} image has values from {values.min():g} to {values.max():g}; "
            f"scale them to between 0 and {white}"
        )
    scaled = Image.fromarray(np.rint(values * (255 / white)).astype(np.uint8))
    scaled.info = image.info
    return scaled


def _colour_key_alpha(image: Image.Image, layout: str) -> Pixels | None:
    """Return the transparency of a grey or RGB image with a colour key, compared at the stored depth."""
    key = image.info.get("transparency")
    if key is None or image.mode in ("P", "1") or image.mode[-1] in "Aa":
        return None
    low_bytes = _low_bytes(image) if layout == "RGB;16B" and image.format == "PNG" else None
    values, key = np.asarray(image), np.asarray(key)
    if low_bytes is not None:
        values = values.astype(np.uint16) << 8 | low_bytes
    elif values.dtype == np.uint8 and key.max() > 255:
        key = key >> 8
    elif layout in ("L;2", "L;4") and key < (levels := 2 ** int(layout[-1])):
        key = key * (255 // (levels - 1))
    opaque = values != key
    return (opaque.any(axis=-1) if opaque.ndim == 3 else opaque).astype(np.uint8) * np.uint8(255)


def _low_bytes(image: Image.Image) -> Pixels:
    """Read a 16-bit PNG with the byte order swapped, so that Pillow keeps the bytes it would drop."""
    swapped = Image.open(image.fp)  # type: ignore[attr-defined]
    swapped.tile = [tile._replace(args="RGB;16L") for tile in swapped.tile]
    return np.asarray(swapped)
