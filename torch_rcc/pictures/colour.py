"""Colour information: ICC profiles, gamma with chromaticities, and the code points of video (ITU-T H.273)."""

import io
import struct
from typing import Any

import numpy as np
from PIL import Image, ImageCms

_SPACES = {"RGB": "RGB", "L": "GRAY", "CMYK": "CMYK"}
_SAME_COLOUR = 1  # levels
_SAME_TONE = 24  # levels: gamma 1.8 is within this of sRGB, and linear light is not
_SRGB_GAMMA = 0.45455
_SRGB_CHROMATICITY = (0.3127, 0.329, 0.64, 0.33, 0.3, 0.6, 0.15, 0.06)
_PNG_UNIT = 100_000
SIGNAL_CHUNKS = {"cICP": 4, "mDCV": 24, "cLLI": 8}  # PNG's names and sizes; ``Image.info`` holds them under the same
_PLAIN_PRIMARIES = (1, 2)  # sRGB's, and unspecified
_PLAIN_TRANSFERS = (1, 2, 6, 13, 14, 15)  # viewers show all of these as sRGB
_HDR_TRANSFERS = (16, 18)  # PQ and HLG
ADOBE_RGB = {"gamma": 256 / 563, "chromaticity": (0.3127, 0.329, 0.64, 0.33, 0.21, 0.71, 0.15, 0.06)}


def resolve_profile(image: Image.Image, profile: bytes, notes: list[str]) -> tuple[Image.Image, bytes]:
    """Return an RGB or grey image, and the profile that it still needs.

    An sRGB profile is dropped. A wide-gamut one is kept. One for ink or for linear light is applied,
    since the codec's errors would be amplified on display.
    """
    try:
        source = ImageCms.ImageCmsProfile(io.BytesIO(profile))
        if source.profile.xcolor_space.strip() != _SPACES[image.mode]:
            raise ImageCms.PyCMSError("the profile is for another colour space")
        transform = ImageCms.buildTransform(source, ImageCms.createProfile("sRGB"), image.mode, "RGB")
    except (OSError, ImageCms.PyCMSError, UnicodeDecodeError):
        notes.append("the colour profile is damaged or does not fit the pixels, and is ignored")
        return image, b""
    if image.mode == "CMYK":
        return transform.apply(image), b""

    def shift(colours: np.ndarray) -> int:
        probe = Image.fromarray(colours.astype(np.uint8)[None]).convert(image.mode)
        return int(np.abs(np.asarray(transform.apply(probe), int) - np.asarray(probe.convert("RGB"))).max())

    levels = np.arange(0, 256, 17)
    if shift(np.stack(np.meshgrid(levels, levels, levels), axis=-1).reshape(-1, 3)) <= _SAME_COLOUR:
        return image, b""
    if shift(np.stack([levels] * 3, axis=-1)) <= _SAME_TONE:
        return image, profile
    return transform.apply(image).convert(image.mode), b""


def png_colour(info: dict[Any, Any]) -> bytes:
    """Return the bodies of a PNG's gAMA chunk, 0 for none, and of any cHRM chunk after it, unless they say sRGB."""
    gamma, chromaticity = info.get("gamma") or 0, tuple(info.get("chromaticity", ()))
    if len(chromaticity) != 8 or np.allclose(chromaticity, _SRGB_CHROMATICITY, atol=0.005):
        chromaticity = ()
    if "srgb" in info or (not chromaticity and (not gamma or abs(gamma - _SRGB_GAMMA) < 0.005)):
        return b""
    return b"".join(struct.pack(">I", round(value * _PNG_UNIT) % 2**32) for value in (gamma, *chromaticity))


def png_colour_info(chunks: bytes) -> dict[str, Any]:
    """Undo ``png_colour``."""
    values = [value / _PNG_UNIT for (value,) in struct.iter_unpack(">I", chunks)]
    info = {"gamma": values[0] if values else None, "chromaticity": tuple(values[1:])}
    return {name: value for name, value in info.items() if value}


def code_points(primaries: int, transfer: int) -> dict[str, bytes]:
    """Return the ``info`` entry for full-range RGB with these H.273 code points. It is empty for sRGB."""
    is_plain = primaries in _PLAIN_PRIMARIES and transfer in _PLAIN_TRANSFERS
    return {} if is_plain or max(primaries, transfer) > 255 else {"cICP": bytes([primaries, transfer, 0, 1])}


def signal_of(info: dict[Any, Any]) -> dict[str, bytes]:
    """Return the bodies of a picture's ``SIGNAL_CHUNKS``, by name. An HDR profile may supply the code points."""
    profile = info.get("icc_profile") or b""
    if "cICP" not in info and (place := profile.rfind(b"cicp\0\0\0\0")) > 0:
        points = profile[place + 8 : place + 10]
        info = info | (code_points(*points) if len(points) == 2 and points[1] in _HDR_TRANSFERS else {})
    return {name: info[name] for name, size in SIGNAL_CHUNKS.items() if len(info.get(name, b"")) == size}
