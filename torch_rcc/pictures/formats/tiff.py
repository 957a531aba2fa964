"""TIFF, by tifffile: which page is the picture, and what its samples mean."""

import math
from typing import Any

import numpy as np
from PIL import Image

from torch_rcc.errors import RCCError
from torch_rcc.pictures.formats.tiff_tags import info_of, numbers_in
from torch_rcc.pictures.samples import ALPHA_BAND, eight_bit
from torch_rcc.pictures.source import UNNAMED_BAND_NOTE, Source, several_pictures, surplus_bands
from torch_rcc.support.forks import import_late

_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _MASK, _INKS, _YCBCR, _LAB = 0, 1, 2, 3, 4, 5, 6, 8
_BANDS = {
    _WHITE_IS_ZERO: ["grey"],
    _BLACK_IS_ZERO: ["grey"],
    _RGB: ["red", "green", "blue"],
    _PALETTE: ["palette index"],
    _INKS: ["cyan", "magenta", "yellow", "black"],
    _YCBCR: ["Y", "Cb", "Cr"],
    _LAB: ["L", "a", "b"],
}
_RAW = (32803, 34892)
_PREMULTIPLIED, _ALPHA, _COREL_ALPHA = 1, 2, 999
_UNSIGNED, _SIGNED, _FLOAT = 1, 2, 3
_UNCOMPRESSED, _JPEG = 1, 7
_LEFT_TO_LIBTIFF = (2, 3, 4, 6, 32809)  # the fax codes, old JPEG and ThunderScan
_FULL_RANGE = (0, 255, 128, 255, 128, 255)


def accepts(head: bytes) -> bool:
    return head.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"))


def read(source: Source) -> Image.Image:
    source.file.seek(0)
    with import_late("tifffile").TiffFile(source.file, name="picture") as file:
        page, mask = _choose_page(file)
        source.check_size(page.imagewidth, page.imagelength)
        alpha, info = _check_bands(page, source), info_of(page, source)
        is_luma = page.photometric == _YCBCR and page.compression != _JPEG
        if page.photometric == _LAB or is_luma or page.compression in _LEFT_TO_LIBTIFF:
            return _by_libtiff(page, mask, info, source)
        image = _by_tifffile(page, alpha, source)
        if mask is not None:
            image.info[ALPHA_BAND] = Image.fromarray((mask.asarray() > 0) * np.uint8(255))
    image.info |= info
    return image


def _choose_page(file: Any) -> tuple[Any, Any]:
    """Return the picture and any transparency mask. Thumbnails and the levels of a pyramid are passed over."""
    pages = list(file.pages)
    pages += [inner for page in pages for inner in page.pages or ()]
    if any(page.photometric in _RAW or "DNGVersion" in page.tags for page in pages):
        raise RCCError("this is a camera's raw file; develop it first")
    masks = [page for page in pages if page.is_mask or page.photometric == _MASK]
    pictures = [page for page in pages if page not in masks]
    if not pictures:
        raise ValueError("it has no page")
    full = [page for page in pictures if not page.is_reduced] or [max(pictures, key=lambda page: page.size)]
    count = max(len(full), full[0].imagedepth, (file.imagej_metadata or {}).get("images", 1))
    if count > 1:
        raise several_pictures(f"a multi-page file of {count} pages")
    size = full[0].imagelength, full[0].imagewidth
    return full[0], next((mask for mask in masks if mask.shape == size), None)


def _check_bands(page: Any, source: Source) -> str:
    """Refuse bands that cannot be coded. Return ``"A"`` for alpha, ``"a"`` for premultiplied alpha, or ``""``."""
    if "PhotometricInterpretation" not in page.tags and page.bitspersample != 1 and page.compression != 6:
        raise RCCError("it does not say what its samples mean: the PhotometricInterpretation tag is missing")
    if page.photometric not in _BANDS:
        raise RCCError(f"its colour space is {getattr(page.photometric, 'name', page.photometric)}; convert it to RGB")
    if page.photometric == _INKS and page.tags.valueof("InkSet", 1) != 1:
        raise RCCError("its bands are inks other than CMYK; convert it to RGB")
    names, kinds = _BANDS[page.photometric], tuple(page.extrasamples)
    extra = page.samplesperpixel - len(names)
    if not extra:
        return ""
    if extra == 1 and page.photometric in (_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _INKS):
        if kinds in ((_PREMULTIPLIED,), (_ALPHA,), (_COREL_ALPHA,)):
            return "a" if kinds == (_PREMULTIPLIED,) else "A"
        if not kinds:
            source.notes.append(UNNAMED_BAND_NOTE)
            return "A"
    others = ["alpha" if kind in (_PREMULTIPLIED, _ALPHA) else "unspecified" for kind in (*kinds, *[0] * extra)]
    raise surplus_bands([*names, *others][: page.samplesperpixel])


def _by_tifffile(page: Any, alpha: str, source: Source) -> Image.Image:
    if isinstance(page.bitspersample, tuple):
        raise RCCError(f"its bands have different depths, {page.bitspersample}, and cannot be read")
    white = _white_of(page, source)
    _check_complete(page)
    planes = page.asarray(squeeze=False, maxworkers=1)[:, 0]
    values = np.concatenate(planes, axis=-1) if len(planes) > 1 else planes[0]
    values = values.view(np.uint8) if values.dtype == bool else values
    if page.photometric == _PALETTE:
        return _from_palette(values, page.colormap, white)
    if page.photometric == _YCBCR and len(planes) > 1:  # the JPEG decoder has seen one plane at a time
        return Image.frombytes("YCbCr", values.shape[1::-1], values.tobytes())
    if white > 65535 and values.max() <= 65535:  # as Pillow and others store 16 bits
        white = 65535
    mode = {1: "L", 3: "RGB", 4: "CMYK"}[len(_BANDS[page.photometric])] + alpha
    return eight_bit(values, white, mode, source, inverted=page.photometric == _WHITE_IS_ZERO)


def _check_complete(page: Any) -> None:
    """Refuse a page that lacks some of its data, which tifffile would fill in with black."""
    ends = [start + size for start, size in zip(page.dataoffsets, page.databytecounts, strict=False)]
    if max(ends, default=0) > page.parent.filehandle.size:
        raise EOFError("the file is truncated")
    if len(ends) < math.prod(page.chunked) and not page.is_contiguous:
        raise ValueError("some of its strips or tiles are missing")


def _white_of(page: Any, source: Source) -> int:
    if not 1 <= (bits := page.bitspersample) <= 64:
        raise ValueError(f"it claims {bits:,} bits a sample")
    if page.sampleformat == _FLOAT:
        return 1
    if page.sampleformat == _SIGNED and (bits == 32 or (bits > 8 and source.reading.depth)):
        return 65535
    if page.sampleformat != _UNSIGNED:
        kind = "signed" if page.sampleformat == _SIGNED else "complex or untyped"
        advice = "give their true --depth, or make them unsigned" if bits == 16 else "make them unsigned"
        raise RCCError(f"its {bits}-bit samples are {kind}, so black and white are not defined; {advice}")
    return 2**bits - 1


def _from_palette(values: np.ndarray, colours: np.ndarray, white: int) -> Image.Image:
    levels = colours if colours.max() < 256 else colours >> 8  # some writers store 8 bits, as libtiff's readers know
    pixels = levels.T.astype(np.uint8)[values[..., 0]]
    is_grey = (levels == levels[0]).all()
    image = Image.fromarray(pixels[..., 0] if is_grey else pixels)
    if values.shape[2] > 1:
        image.putalpha(Image.fromarray(np.rint(values[..., 1] * (255 / white)).astype(np.uint8)))
    return image


def _by_libtiff(page: Any, mask: Any, info: dict[Any, Any], source: Source) -> Image.Image:
    """Read Lab, YCbCr and the old compressions through Pillow's libtiff, which is right only in plain layouts."""
    is_plain = page.planarconfig == 1 or page.samplesperpixel == 1
    is_plain &= page.bitspersample in (1, 4, 8) and page.sampleformat == _UNSIGNED and mask is None
    if page.photometric == _YCBCR and page.compression == _UNCOMPRESSED:
        is_plain &= page.subsampling == (1, 1) and numbers_in(page, "ReferenceBlackWhite") in ((), _FULL_RANGE)
    if not is_plain or len(page.treeindex) > 1:
        kind = {_LAB: "Lab", _YCBCR: "YCbCr"}.get(page.photometric) or page.compression.name
        raise RCCError(f"{kind} cannot be read with these planes, depth, subsampling or mask; convert it to plain RGB")
    if page.photometric == _YCBCR and page.compression == _UNCOMPRESSED:  # some releases of Pillow misread this
        _check_complete(page)
        image = Image.frombytes("YCbCr", (page.imagewidth, page.imagelength), page.asarray(maxworkers=1).tobytes())
        image.info = info
        return image
    image = source.by_pillow()
    image.seek(page.index)
    for tags in (image.getexif(), image.tag_v2):  # type: ignore[attr-defined]
        tags.pop(0x0112, None)  # it is turned later, as any picture is
    image._size = page.imagewidth, page.imagelength
    image.im = Image.new(image.mode, image.size).im  # Pillow would check its own limit before it made this
    image = image.copy()
    image.info = info
    return image
