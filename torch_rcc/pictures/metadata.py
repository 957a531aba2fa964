"""EXIF, XMP, resolution and other records, and the orientation that they may hold.

EXIF is patched where it lies. Writing it again would move the makers' notes, and fails on tags of unusual types.
"""

import math
import re
import struct
from typing import Any, NamedTuple

from torch_rcc.pictures.records import DROPPED, RECORDS, Record, as_pillow_shows, records_in
from torch_rcc.pictures.samples import ALPHA_BAND

ORIENTATION = "rcc_orientation"  # in ``info``, where a library has taken it out of the metadata
_EXIF_START = b"Exif\0\0"
_ORIENTATION_TAG, _SHORT, _TEXT = 0x0112, 3, 2
_WHOLE_NUMBERS = {1: "B", 3: "H", 4: "I", 6: "b", 7: "B", 8: "h", 9: "i", 11: "f"}  # by type; these fit in an entry
# The keys of ``info`` that bear on pixels or colours. A PNG's text may have any keyword, and must not be taken for one.
PILLOWS_NAMES = {"transparency", "icc_profile", "gamma", "chromaticity", "srgb", "exif", "xmp", "dpi", "compression"}
PILLOWS_NAMES |= {
    "cICP",
    "mDCV",
    "cLLI",
    "interlace",
    "bbox",
    "default_image",
    RECORDS,
    DROPPED,
    ALPHA_BAND,
    ORIENTATION,
}
_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation(?:\s*=\s*["']|>\s*))(\d)""")


class Metadata(NamedTuple):
    """A picture's EXIF, XMP, resolution and other records.

    ``exif`` starts at its TIFF header, and ``dpi`` is across, then down. ``dropped`` names what could not be kept.
    """

    exif: bytes = b""
    xmp: bytes = b""
    dpi: tuple[float, float] | None = None
    records: tuple[Record, ...] = ()
    dropped: tuple[str, ...] = ()

    def to_info(self) -> dict[str, Any]:
        info = {"exif": self.exif and _EXIF_START + self.exif, "xmp": self.xmp, "dpi": self.dpi}
        shown = {name: value for name, value in as_pillow_shows(self.records).items() if name not in PILLOWS_NAMES}
        return shown | {name: value for name, value in (info | {RECORDS: self.records}).items() if value}

    def remark_on_dropped(self) -> str | None:
        return f"this metadata cannot be kept: {', '.join(self.dropped)}" if self.dropped else None

    @classmethod
    def of_info(cls, info: dict[Any, Any]) -> "Metadata":
        """Undo ``to_info``."""
        return cls(
            info.get("exif", b"").removeprefix(_EXIF_START), info.get("xmp", b""), info.get("dpi"), records_in(info)
        )


def take_orientation(info: dict[Any, Any], notes: list[str]) -> tuple[int, Metadata]:
    """Return the orientation, from 1 to 8, and the metadata of the picture once it is upright."""
    xmp, exif, orientation = info.get("xmp") or info.get("XML:com.adobe.xmp") or b"", b"", None
    xmp = xmp.encode() if isinstance(xmp, str) else bytes(xmp[0] if isinstance(xmp, tuple) else xmp)
    try:
        exif = _exif_in(info)
        orientation, exif = _upright(exif) if exif else (None, b"")
    except (struct.error, KeyError, ValueError):
        notes.append("the EXIF data is damaged, so any orientation in it is ignored")
    if orientation is None and (match := _XMP_ORIENTATION.search(xmp)):
        orientation = int(match[2])
    orientation = info.get(ORIENTATION, orientation)
    orientation = int(orientation) if orientation in range(1, 9) else 1  # type: ignore[arg-type]
    if (dpi := _resolution_in(info)) and orientation > 4:  # a quarter turn
        dpi = dpi[1], dpi[0]
    dropped = tuple(dict.fromkeys(info.get(DROPPED, ())))
    return orientation, Metadata(exif, _XMP_ORIENTATION.sub(rb"\g<1>1", xmp), dpi, records_in(info), dropped)


def _exif_in(info: dict[Any, Any]) -> bytes:
    exif = info.get("exif") or b""
    if text := not exif and (info.get("Raw profile type exif") or info.get("Raw profile type APP1")):  # ImageMagick's
        exif = bytes.fromhex("".join(text.split()[2:]))
    while exif.startswith(_EXIF_START):
        exif = exif.removeprefix(_EXIF_START)
    return exif


def _upright(exif: bytes) -> tuple[float | None, bytes]:
    """Return the orientation in ``exif``, or None, and the EXIF with that orientation set to 1."""
    order = {b"II": "<", b"MM": ">"}[exif[:2]]
    (start,) = struct.unpack_from(f"{order}I", exif, 4)
    (count,) = struct.unpack_from(f"{order}H", exif, start)
    for place in range(start + 2, start + 2 + 12 * count, 12):
        tag, kind, _, value = struct.unpack_from(f"{order}HHI4s", exif, place)
        if tag == _ORIENTATION_TAG:
            found = int(value[:1]) if kind == _TEXT else struct.unpack_from(order + _WHOLE_NUMBERS[kind], value)[0]
            return found, exif[:place] + struct.pack(f"{order}HHIH2x", tag, _SHORT, 1, 1) + exif[place + 12 :]
    return None, exif


def _resolution_in(info: dict[Any, Any]) -> tuple[float, float] | None:
    try:
        across, down = map(float, info.get("dpi", ()))
    except (TypeError, ValueError, ZeroDivisionError):
        return None
    return (across, down) if 0 < across < math.inf and 0 < down < math.inf else None
