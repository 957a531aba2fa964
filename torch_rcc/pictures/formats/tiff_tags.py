"""A TIFF page's colour tags and metadata, as Pillow's ``info`` would hold them."""

from typing import Any

from PIL import ExifTags, Image

from torch_rcc.pictures import records
from torch_rcc.pictures.source import Source

XMP, IPTC, _PHOTOSHOP, _PROFILE = 700, 33723, 34377, 34675
DIRECTORIES = (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo)
# Names, dates, authors, and Windows' ratings and titles. No reader's pixels depend on these.
DESCRIPTIVE = {269, 270, 271, 272, 285, 305, 306, 315, 316, 18246, 18249, 33432, 36867, *range(40091, 40096)}
# The size, layout, coding, orientation, resolution and colours. Each writer sets its own.
OF_THE_PIXELS = {*range(254, 348), *range(512, 533), 32997, 32998} - DESCRIPTIVE
_INCHES_PER_UNIT = {2: 1.0, 3: 1 / 2.54}


def numbers_in(page: Any, name: str) -> tuple[float, ...]:
    """Return the values of a tag of fractions."""
    tag = page.tags.get(name)
    if tag is None or tag.dtype not in (5, 10):
        return ()
    return tuple(top / (bottom or 1) for top, bottom in zip(tag.value[::2], tag.value[1::2], strict=False))


def info_of(page: Any, source: Source) -> dict[Any, Any]:
    """Return the page's profile, chromaticities, resolution and metadata, under the keys of Pillow's ``info``."""
    info = {"icc_profile": page.tags.valueof(_PROFILE), "xmp": page.tags.valueof(XMP), "exif": _exif_of(page, source)}
    info |= _records_of(page, source)
    resolution = (*numbers_in(page, "XResolution"), *numbers_in(page, "YResolution"))
    if (inches := _INCHES_PER_UNIT.get(page.tags.valueof("ResolutionUnit", 2))) and resolution != (1, 1):
        info["dpi"] = tuple(dots / inches for dots in resolution)
    info["chromaticity"] = (*numbers_in(page, "WhitePoint"), *numbers_in(page, "PrimaryChromaticities"))
    if "TransferFunction" in page.tags and not info["icc_profile"]:
        source.notes.append("its transfer function is left out, and the tones are taken as sRGB's")
    return {name: value for name, value in info.items() if value}


def _records_of(page: Any, source: Source) -> dict[str, list[Any]]:
    def body(code: int) -> bytes:
        return source.read(page.tags[code].valueoffset, page.tags[code].valuebytecount) if code in page.tags else b""

    info = records.photoshop_info(records.photoshop_resources(body(_PHOTOSHOP)))
    known = {*DESCRIPTIVE, *OF_THE_PIXELS, *DIRECTORIES, XMP, IPTC, _PHOTOSHOP, _PROFILE}
    others = [f"the tag {tag.name}" for tag in page.tags if tag.code not in known]
    kept = [(records.IPTC, body(IPTC))] if body(IPTC) else info.get(records.RECORDS, [])
    return {records.RECORDS: kept, records.DROPPED: [*info.get(records.DROPPED, ()), *others]}


def _exif_of(page: Any, source: Source) -> bytes:
    """Return the page's descriptive, camera and GPS tags and its orientation as EXIF, without the other pixel tags."""
    exif = Image.Exif()
    for tag in page.tags:
        is_tifffiles_own = page.is_shaped and tag.name in ("ImageDescription", "Software")
        if tag.code in DESCRIPTIVE and isinstance(tag.value, str | int | bytes) and not is_tifffiles_own:
            exif[tag.code] = tag.value
    if (orientation := page.tags.valueof("Orientation", 1)) in range(2, 9):
        exif[ExifTags.Base.Orientation] = int(orientation)
    plain = exif.tobytes() if exif else b""
    if not (inner := [code for code in DIRECTORIES if code in page.tags]):
        return plain
    try:
        whole = Image.Exif()
        whole.bigtiff, whole.endian = page.parent.is_bigtiff, page.parent.byteorder
        whole.load_from_fp(source.file, page.offset)
        for code in inner:
            exif[code] = {tag: value for tag, value in whole.get_ifd(code).items() if tag != ExifTags.IFD.Interop}
        return exif.tobytes()
    except Exception:  # Pillow fails on a tag of an unusual type in many ways
        source.notes.append("its camera and GPS tags are damaged, and are left out")
        return plain
