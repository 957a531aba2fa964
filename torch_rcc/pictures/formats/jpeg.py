"""JPEG: more than 8 bits, Adobe RGB that only EXIF declares, further frames, and metadata."""

import re
import struct
from contextlib import suppress
from typing import Any

import numpy as np
from PIL import ExifTags, Image

from torch_rcc.pictures import records
from torch_rcc.pictures.colour import ADOBE_RGB
from torch_rcc.pictures.samples import eight_bit
from torch_rcc.pictures.source import Source, surplus_bands
from torch_rcc.support.forks import import_late

_FRAME_MARKERS = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_SCAN_MARKER, _APP0, APP1, _APP2, APP13, _APP15, COMMENT_MARKER = 0xDA, 0xE0, 0xE1, 0xE2, 0xED, 0xEF, 0xFE
XMP_START, EXTENSION_START = b"http://ns.adobe.com/xap/1.0/\0", b"http://ns.adobe.com/xmp/extension/\0"
PHOTOSHOP_START, _ICC_START = b"Photoshop 3.0\0", b"ICC_PROFILE\0"
_KNOWN_STARTS = (b"JFIF", b"Exif", b"Adobe\0", b"MPF\0", XMP_START, EXTENSION_START, PHOTOSHOP_START, _ICC_START)
_INTEROPERABILITY_INDEX, _MP_ENTRIES = 1, 0xB002


def accepts(head: bytes) -> bool:
    return head.startswith(b"\xff\xd8\xff")


def read(source: Source) -> Image.Image:
    segments = _segments(source)
    frame = next((body for marker, body in segments if marker in _FRAME_MARKERS), b"")
    if len(frame) >= 6:
        depth, height, width, bands = struct.unpack_from(">BHHB", frame)
        if bands not in (1, 3, 4) or (depth != 8 and bands == 4):
            raise surplus_bands([f"component {number + 1}" for number in range(bands)])
        if depth != 8:
            source.check_size(width, height)
            return _read_deep(source, depth, segments)
    image = source.by_pillow()
    image.info.update(_records_of(segments))
    with suppress(Exception):  # damaged EXIF may raise anything; ``take_orientation`` reports it
        exif = image.getexif()
        if "icc_profile" not in image.info and exif.get_ifd(ExifTags.IFD.Interop)[_INTEROPERABILITY_INDEX] == "R03":
            image.info.update(ADOBE_RGB)
    if image.info.get("jfif_unit") not in (1, 2) and ExifTags.Base.XResolution not in _tags_of(image):
        image.info.pop("dpi", None)  # Pillow makes one up
    _note_further_frames(image, source)
    return image


def _records_of(segments: list[tuple[int, bytes]]) -> dict[str, list[Any]]:
    """Return the IPTC, extended XMP and comments, and the names of the segments that are passed over."""

    def bodies(start: bytes) -> list[bytes]:
        return [body.removeprefix(start) for marker, body in segments if marker >= _APP0 and body.startswith(start)]

    info = records.photoshop_info(records.photoshop_resources(b"".join(bodies(PHOTOSHOP_START))))
    extensions: dict[bytes, bytes] = {}
    for body in sorted(set(bodies(EXTENSION_START))):  # by name, then by offset
        guid = body[: records.GUID_BYTES]
        extensions[guid] = extensions.get(guid, guid) + body[records.GUID_BYTES + 8 :]
    kept = [*info.get(records.RECORDS, ()), *((records.EXTENDED_XMP, body) for body in extensions.values())]
    kept += [(records.COMMENT, body) for marker, body in segments if marker == COMMENT_MARKER]
    others = [
        f"the APP{marker - _APP0} segment {re.split(rb'[^ -~]', body[:24])[0].decode()}".strip()
        for marker, body in segments
        if _APP0 <= marker <= _APP15 and not body.startswith(_KNOWN_STARTS)
    ]
    return {records.RECORDS: kept, records.DROPPED: [*info.get(records.DROPPED, ()), *others]}


def _tags_of(image: Image.Image) -> list[int]:
    with suppress(Exception):
        return list(image.getexif())
    return []


def _note_further_frames(image: Any, source: Source) -> None:
    kinds = [entry["Attribute"]["MPType"] for entry in getattr(image, "mpinfo", {}).get(_MP_ENTRIES, ())[1:]]
    if others := sum("Thumbnail" not in kind for kind in kinds) or b"hdrgm:" in image.info.get("xmp", b""):
        source.note_loss(f"only the first frame is coded; {others:d} more (another view, depth or HDR) left out")


def _segments(source: Source) -> list[tuple[int, bytes]]:
    found, place = [], 2
    while len(start := source.read(place, 4)) == 4 and start[0] == 0xFF and start[1] != _SCAN_MARKER:
        if start[1] == 0xFF:  # padding
            place += 1
            continue
        size = max(int.from_bytes(start[2:]), 2)
        found.append((start[1], source.read(place + 4, size - 2)))
        place += 2 + size
    return found


def _read_deep(source: Source, depth: int, segments: list[tuple[int, bytes]]) -> Image.Image:
    data = source.read()
    if b"\xff\xd9" not in data[sum(4 + len(body) for _, body in segments) :]:  # the decoder would fill in grey
        raise EOFError("the file is truncated")
    values = np.atleast_3d(import_late("imagecodecs").jpeg8_decode(data))
    image = eight_bit(values, 2**depth - 1, "L" if values.shape[2] == 1 else "RGB", source)
    image.info.update(_records_of(segments))
    for marker, body in segments:
        if marker == APP1 and body.startswith((b"Exif", XMP_START)):
            image.info["exif" if body.startswith(b"Exif") else "xmp"] = body.removeprefix(XMP_START)
        elif marker == _APP2 and body.startswith(_ICC_START):
            image.info["icc_profile"] = image.info.get("icc_profile", b"") + body[len(_ICC_START) + 2 :]
    return image
