"""A TIFF page's colour tags and metadata, as Pillow's ``info`` would hold them."""

from typing import Any

from PIL import ExifTags, Image

from torch_rcc.pictures.source import Source

_TEXT_TAGS = ("ImageDescription", "Make", "Model", "DateTime", "Artist", "Copyright")
_INCHES_PER_UNIT = {2: 1.0, 3: 1 / 2.54}


def numbers_in(page: Any, name: str) -> tuple[float, ...]:
    """Return the values of a tag of fractions."""
    tag = page.tags.get(name)
    if tag is None or tag.dtype not in (5, 10):
        return ()
    return tuple(top / (bottom or 1) for top, bottom in zip(tag.value[::2], tag.value[1::2], strict=False))


def info_of(page: Any, source: Source) -> dict[Any, Any]:
    info = {"icc_profile": page.tags.valueof(34675), "xmp": page.tags.valueof(700), "exif": _exif_of(page, source)}
    resolution = (*numbers_in(page, "XResolution"), *numbers_in(page, "YResolution"))
    if (inches := _INCHES_PER_UNIT.get(page.tags.valueof("ResolutionUnit", 2))) and resolution != (1, 1):
        info["dpi"] = tuple(dots / inches for dots in resolution)
    info["chromaticity"] = (*numbers_in(page, "WhitePoint"), *numbers_in(page, "PrimaryChromaticities"))
    if "TransferFunction" in page.tags and not info["icc_profile"]:
        source.notes.append("its transfer function is left out, and the tones are taken as sRGB's")
    return {name: value for name, value in info.items() if value}


def _exif_of(page: Any, source: Source) -> bytes:
    """A TIFF mixes these tags with those of its pixels."""
    exif = Image.Exif()
    for tag in map(page.tags.get, _TEXT_TAGS):
        if tag is not None and isinstance(tag.value, str) and not page.is_shaped:  # that description is tifffile's own
            exif[tag.code] = tag.value
    if (orientation := page.tags.valueof("Orientation", 1)) in range(2, 9):
        exif[ExifTags.Base.Orientation] = int(orientation)
    plain = exif.tobytes() if exif else b""
    if not (inner := [code for code in (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo) if code in page.tags]):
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
