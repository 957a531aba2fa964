"""Putting a picture's metadata into each format that is written, in the way that other programs expect."""

import hashlib
import re
import struct
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

from PIL import ExifTags, Image, TiffImagePlugin, TiffTags

from torch_rcc.pictures import records
from torch_rcc.pictures.formats import jpeg, tiff_tags
from torch_rcc.pictures.metadata import Metadata
from torch_rcc.pictures.records import COMMENT, EXTENDED_XMP, GUID_BYTES, IPTC, PNG_TEXTS, PNG_TIME

_LONGEST_SEGMENT = 65533
_PIECE = 65400  # of a record that takes several segments
_RDF = re.compile(rb"(<rdf:RDF[^>]*>)(.*)</rdf:RDF>", re.DOTALL)
_EXTENSION_NOTE = re.compile(rb"""\sxmpNote:HasExtendedXMP=["']\w*["']|<(xmpNote:HasExtendedXMP)>\w*</\1>""")
_XMP_STUB = (
    b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
    b'<rdf:Description rdf:about="" xmlns:xmpNote="http://ns.adobe.com/xmp/note/" xmpNote:HasExtendedXMP="%s"/>'
    b"</rdf:RDF></x:xmpmeta>"
)


class Embedded(NamedTuple):
    """Metadata made ready for one format.

    ``options`` are for Pillow, ``inserted`` goes in after the file's header, and ``lost`` names what does not fit.
    """

    options: dict[str, Any]
    inserted: bytes
    lost: list[str]


def embed(metadata: Metadata, file_format: str) -> Embedded:
    if file_format != "jpeg":
        metadata = _with_one_xmp_packet(metadata)
    return {"png": _in_png, "jpeg": _in_jpeg, "tiff": _in_tiff, "webp": _in_webp}.get(file_format, _without_metadata)(
        metadata
    )


def png_chunk(name: str, body: bytes) -> bytes:
    named = name.encode() + body
    return struct.pack(">I", len(body)) + named + struct.pack(">I", zlib.crc32(named))


def _options(metadata: Metadata, *names: str) -> dict[str, Any]:
    return {name: value for name, value in metadata._replace(records=()).to_info().items() if name in names}


def _lost(metadata: Metadata, *held: str) -> list[str]:
    titles = {"exif": "EXIF", "xmp": "XMP", "dpi": "resolution"} | records.TITLES
    present = [*_options(metadata, *titles), *(name for name, _ in metadata.records)]
    return list(dict.fromkeys(titles[name] for name in present if name not in held))


def _without_metadata(metadata: Metadata) -> Embedded:
    return Embedded({}, b"", _lost(metadata))


def _in_webp(metadata: Metadata) -> Embedded:
    return Embedded(_options(metadata, "exif", "xmp"), b"", _lost(metadata, "exif", "xmp"))


def _in_png(metadata: Metadata) -> Embedded:
    chunks = [("iTXt", b"XML:com.adobe.xmp" + bytes(5) + metadata.xmp)] if metadata.xmp else []
    for name, body in metadata.records:
        if name == IPTC:  # as ImageMagick and ExifTool write it
            resource = records.as_photoshop_resource(body)
            text = f"\niptc\n{len(resource):8d}\n{resource.hex(chr(10), -36)}\n"
            chunks.append(("zTXt", b"Raw profile type iptc\0\0" + zlib.compress(text.encode())))
        elif name != EXTENDED_XMP:
            chunks.append(("tEXt", b"Comment\0" + body.replace(b"\0", b"")) if name == COMMENT else (name, body))
    lost = _lost(metadata, "exif", "xmp", "dpi", IPTC, COMMENT, PNG_TIME, *PNG_TEXTS)
    return Embedded(_options(metadata, "exif", "dpi"), b"".join(png_chunk(*chunk) for chunk in chunks), lost)


def _in_jpeg(metadata: Metadata) -> Embedded:
    if len(jpeg.XMP_START + metadata.xmp) > _LONGEST_SEGMENT:
        whole = _with_one_xmp_packet(metadata)
        guid = hashlib.md5(whole.xmp, usedforsecurity=False).hexdigest().upper().encode()
        metadata = whole._replace(xmp=_XMP_STUB % guid, records=(*whole.records, (EXTENDED_XMP, guid + whole.xmp)))
    segments = [(jpeg.APP1, jpeg.XMP_START + metadata.xmp)] if metadata.xmp else []
    segments += [segment for record in metadata.records for segment in _jpeg_segments(*record)]
    inserted = b"".join(struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body for marker, body in segments)
    lost = _lost(metadata, "exif", "xmp", "dpi", IPTC, EXTENDED_XMP, COMMENT)
    return Embedded(_options(metadata, "exif", "dpi") | {"xmp": b"", "comment": b""}, inserted, lost)


def _jpeg_segments(name: str, body: bytes) -> Iterator[tuple[int, bytes]]:
    data = body[GUID_BYTES:] if name == EXTENDED_XMP else body
    if name == IPTC:
        data = records.as_photoshop_resource(body)
    for place in range(0, len(data), _PIECE):
        piece = data[place : place + _PIECE]
        if name == EXTENDED_XMP:
            yield jpeg.APP1, jpeg.EXTENSION_START + body[:GUID_BYTES] + struct.pack(">II", len(data), place) + piece
        elif name in (IPTC, COMMENT):
            yield (jpeg.APP13, jpeg.PHOTOSHOP_START + piece) if name == IPTC else (jpeg.COMMENT_MARKER, piece)


def _in_tiff(metadata: Metadata) -> Embedded:
    """Return the metadata as TIFF tags.

    A TIFF's own tags are in EXIF's first directory, so only those that describe the picture are copied there.
    """
    tags, lost = TiffImagePlugin.ImageFileDirectory_v2(), _lost(metadata, "exif", "xmp", "dpi", IPTC)
    try:
        exif = Image.Exif()
        exif.load(metadata.exif)
        for tag in exif:
            if tag in tiff_tags.DIRECTORIES:
                tags[tag] = _directory(exif, tag)
            elif tag in tiff_tags.DESCRIPTIVE:
                tags[tag] = exif[tag]
            elif tag not in tiff_tags.OF_THE_PIXELS:
                lost.append(f"EXIF tag {ExifTags.TAGS.get(tag, tag)}")
        tags.tobytes()
    except Exception:  # Pillow fails on a tag of an unusual type in many ways
        tags, lost = TiffImagePlugin.ImageFileDirectory_v2(), [*lost, "EXIF, which has a tag of an unusual type"]
    for tag, body in ((tiff_tags.XMP, metadata.xmp), (tiff_tags.IPTC, dict(metadata.records).get(IPTC))):
        if body:
            tags.tagtype[tag] = TiffTags.BYTE if tag == tiff_tags.XMP else TiffTags.UNDEFINED
            tags[tag] = body
    return Embedded(_options(metadata, "dpi") | {"tiffinfo": tags}, b"", lost)


def _directory(exif: Image.Exif, tag: int) -> dict[int, Any]:
    return {
        key: _directory(exif, key) if key == ExifTags.IFD.Interop else value for key, value in exif.get_ifd(tag).items()
    }


def _with_one_xmp_packet(metadata: Metadata) -> Metadata:
    """Join extended XMP to the main packet, as its specification asks of formats other than JPEG."""
    xmp, others = metadata.xmp, []
    for name, body in metadata.records:
        main, more = (_RDF.search(xmp), _RDF.search(body)) if name == EXTENDED_XMP else (None, None)
        if main and more:
            known = dict(re.findall(rb"""\s(xmlns:[\w.-]+)=("[^"]*"|'[^']*')""", more[1] + main[1]))
            start = b"<rdf:RDF" + b"".join(b" %s=%s" % each for each in known.items()) + b">"
            xmp = xmp[: main.start()] + start + _EXTENSION_NOTE.sub(b"", main[2]) + more[2] + xmp[main.end(2) :]
        else:
            others.append((name, body))
    return metadata._replace(xmp=xmp, records=tuple(others))
