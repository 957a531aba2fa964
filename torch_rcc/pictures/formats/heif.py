"""HEIC and AVIF: the code points, depth and crop of the primary item."""

import struct
from collections.abc import Iterator
from typing import Any

from PIL import Image

from torch_rcc.pictures.colour import code_points
from torch_rcc.pictures.formats.boxes import boxes_in, first_box
from torch_rcc.pictures.metadata import ORIENTATION
from torch_rcc.pictures.source import DEPTH_NOTE, Source, missing_extra, several_pictures
from torch_rcc.support.forks import import_late

_AVIF_BRANDS = {b"avif", b"avis"}
_HEIC_BRANDS = {b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"hevm", b"hevs", b"mif1", b"msf1"}
_DEEP_AV1 = 0x40
Properties = list[tuple[bytes, memoryview]]


def _brands(head: bytes) -> set[bytes]:
    listed = bytes(first_box(head, b"ftyp")) if head[4:8] == b"ftyp" and head[:3] == bytes(3) and head[3] > 8 else b""
    return {listed[place : place + 4] for place in range(0, len(listed), 4)}


def accepts(head: bytes) -> bool:
    return bool(_brands(head) & (_AVIF_BRANDS | _HEIC_BRANDS))


def read(source: Source) -> Image.Image:
    data = source.read()
    is_avif = bool(_brands(data[:256]) & _AVIF_BRANDS)
    image = source.by_pillow() if is_avif else _heic(source)
    if (frames := getattr(image, "n_frames", 1)) > 1:
        raise several_pictures(f"an animation of {frames} frames" if is_avif else f"a file of {frames} pictures")
    meta = first_box(data, b"meta")[4:]
    if not any(name == b"imir" or (name == b"irot" and body[0] & 3) for name, body in _primary_properties(meta)):
        _restore_orientation(image)
    for name, body in _primary_properties(meta):
        if name == b"colr" and body[:4] == b"nclx" and not image.info.get("icc_profile"):
            image.info.update(code_points(*struct.unpack_from(">HH", body, 4)))
        elif name == b"clli":
            image.info["cLLI"] = struct.pack(">II", *(10_000 * nits for nits in struct.unpack_from(">HH", body)))
        elif (name == b"pixi" and max(body[5:], default=0) > 8) or (name == b"av1C" and body[2] & _DEEP_AV1):
            source.note_loss(DEPTH_NOTE)
        elif name == b"clap" and is_avif:
            image = _cropped(image, body)
    if b"tmap" in bytes(first_box(meta, b"iinf")) or b"hdrgainmap" in bytes(first_box(meta, b"iprp")):
        source.note_loss("the HDR gain map is left out")
    return image


def _heic(source: Source) -> Image.Image:
    try:
        library = import_late("pillow_heif")
    except ImportError:
        raise missing_extra("HEIC") from None
    source.file.seek(0)
    image = library.HeifImageFile(source.file)  # it applies the file's turns and crop
    source.check_size(*image.size)
    if image.info.get("bit_depth", 8) > 8:
        source.note_loss(DEPTH_NOTE)
    return image


def _restore_orientation(image: Any) -> None:
    """Restore the metadata's orientation. Both libraries overwrite it with the header's, even if that has none."""
    if image.format == "AVIF":
        if exif := image._decoder.get_info()[4]:
            image.info["exif"] = exif
    elif orientation := image.info.get("original_orientation"):
        image.info[ORIENTATION] = orientation


def _primary_properties(meta: memoryview) -> Properties:
    pitm, properties = first_box(meta, b"pitm"), list(boxes_in(first_box(meta, b"iprp", b"ipco")))
    associations = dict(_associations(first_box(meta, b"iprp", b"ipma")))
    return [properties[number - 1] for number in associations.get(int.from_bytes(pitm[4:]), ()) if number]


def _associations(ipma: memoryview) -> Iterator[tuple[int, list[int]]]:
    """Yield each item's number, and those of its properties."""
    place = 8
    while place < len(ipma):
        id_bytes, width = 4 if ipma[0] else 2, 1 + (ipma[3] & 1)
        item, start = int.from_bytes(ipma[place : place + id_bytes]), place + id_bytes + 1
        place = start + width * ipma[start - 1]
        entries = (int.from_bytes(ipma[each : each + width]) for each in range(start, place, width))
        yield item, [entry % 2 ** (8 * width - 1) for entry in entries]  # less the bit that marks it essential


def _cropped(image: Image.Image, clap: memoryview) -> Image.Image:
    """Crop to the clean aperture, which is four fractions: a size, and the offset of its middle from the picture's."""
    width, height, right, down = (top / bottom for top, bottom in struct.iter_unpack(">iI", clap[:32]))
    left, top = round((image.width - width) / 2 + right), round((image.height - height) / 2 + down)
    if min(left, top) < 0 or min(width, height) < 1 or left + width > image.width or top + height > image.height:
        raise ValueError("its crop lies outside the picture")
    box = left, top, left + round(width), top + round(height)
    return image.resize((round(width), round(height)), Image.Resampling.NEAREST, box)  # crop has Pillow's own limit
