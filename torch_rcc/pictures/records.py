"""Metadata beyond EXIF and XMP: PNG's text and time, IPTC, extended XMP and comments.

Each *record* is a name of four letters and a body. Those from PNG are its chunks as they are. A reader leaves them in
a PIL image's ``info`` under ``RECORDS``, and the names of any metadata that it passes over under ``DROPPED``.
"""

import struct
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

Record = tuple[str, bytes]
RECORDS, DROPPED = "rcc_records", "rcc_dropped"
IPTC, EXTENDED_XMP, COMMENT, PNG_TIME, PNG_TEXTS = "IPTC", "XMP+", "COMM", "tIME", ("tEXt", "zTXt", "iTXt")
TITLES = {IPTC: "IPTC", EXTENDED_XMP: "extended XMP", COMMENT: "comment", PNG_TIME: "time of change"}
TITLES |= dict.fromkeys(PNG_TEXTS, "PNG text")
GUID_BYTES = 32  # extended XMP's record starts with the name by which the main packet refers to it
_IPTC_RESOURCE, _EXIF_RESOURCE, _XMP_RESOURCE = 0x0404, 0x0422, 0x0424
_REDUNDANT_RESOURCES = (0x03ED, 0x040F, 0x0425)  # the resolution, the colour profile, and a digest of the IPTC
_LONGEST_TEXT = 1 << 24


def text_of(name: str, body: bytes) -> tuple[str, str] | None:
    """Return the keyword and the text of a PNG's text chunk, or None if it is damaged or too long."""
    keyword, _, text = body.partition(b"\0")
    with suppress(zlib.error, ValueError):
        is_deflated = name == "zTXt" or (name == "iTXt" and text[:1] == b"\1")
        if name == "iTXt":
            _language, _translated, text = text[2:].split(b"\0", 2)
        if is_deflated:
            inflater = zlib.decompressobj()
            text = inflater.decompress(text[1:] if name == "zTXt" else text, _LONGEST_TEXT)
            if not inflater.eof:
                return None
        return keyword.decode("latin-1"), text.decode("utf-8" if name == "iTXt" else "latin-1")
    return None


def photoshop_resources(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the number and the body of each Photoshop image resource in ``data``."""
    place = 0
    while data[place : place + 4] == b"8BIM" and len(data) >= place + 12:
        start = place + 6 + (data[place + 6] + 2) // 2 * 2 + 4  # after a name, which is padded to an even length
        size = int.from_bytes(data[start - 4 : start])
        yield int.from_bytes(data[place + 4 : place + 6]), data[start : start + size]
        place = start + size + size % 2


def photoshop_info(resources: Iterable[tuple[int, bytes]]) -> dict[str, Any]:
    """Return what Photoshop's resources add to an image's ``info``."""
    found = {number: body for number, body in resources if number not in _REDUNDANT_RESOURCES}
    info: dict[str, Any] = {"exif": found.pop(_EXIF_RESOURCE, None), "xmp": found.pop(_XMP_RESOURCE, None)}
    info[RECORDS] = [(IPTC, found.pop(_IPTC_RESOURCE))] if _IPTC_RESOURCE in found else []
    info[DROPPED] = ["Photoshop's own resources"] if found else []
    return {name: value for name, value in info.items() if value}


def as_photoshop_resource(iptc: bytes) -> bytes:
    return b"8BIM" + struct.pack(">HHI", _IPTC_RESOURCE, 0, len(iptc)) + iptc + bytes(len(iptc) % 2)


def as_pillow_shows(records: Iterable[Record]) -> dict[str, Any]:
    """Return the entries of ``info`` under which Pillow would give these records."""
    info: dict[str, Any] = {}
    for name, body in records:
        if name in PNG_TEXTS and (text := text_of(name, body)):
            info.setdefault(*text)
        elif name == IPTC:
            info["photoshop"] = {_IPTC_RESOURCE: body}
        elif name == COMMENT:
            info["comment"] = body
    return info


def records_in(info: dict[Any, Any]) -> tuple[Record, ...]:
    """Return the records that one of our readers left in ``info``, or else the IPTC and comment that Pillow did."""
    if RECORDS in info:
        return tuple(info[RECORDS])
    resources = info.get("photoshop")
    found = {IPTC: resources.get(_IPTC_RESOURCE) if isinstance(resources, dict) else None}
    found[COMMENT] = info.get("comment") or info.get("id_section")
    return tuple((name, body) for name, body in found.items() if body and isinstance(body, bytes))
