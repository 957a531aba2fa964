"""Variants of BMP, DDS, Sun raster, XPM, Photoshop and TIFF that Pillow misreads or refuses."""

import io
import struct

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

import torch_rcc as rcc
from tests.pictures.files import ALPHA, COLOUR, GREY, deep, error_of, read, saved
from torch_rcc.pictures.reading import picture_of

RGBA, ODD = np.dstack([COLOUR, ALPHA]), COLOUR[:, :47]
INKS = np.dstack([255 - COLOUR, 0 * GREY])
RAMP = np.uint8([0, 85, 170, 255])


def packed(bands, masks, dtype):
    fields = zip(np.moveaxis(np.atleast_3d(bands), 2, 0), masks, strict=False)
    return sum(deep(band, mask.bit_count()).astype(np.uint64) * (mask & -mask) for band, mask in fields).astype(dtype)


def bmp(rows, bits, compression=0, more=b"", header=40):
    data = rows if isinstance(rows, bytes) else b"".join(row.tobytes() + bytes(-row.nbytes % 4) for row in rows[::-1])
    info = (struct.pack("<IiiHHI", header, 48, 32, 1, bits, compression).ljust(40, b"\0")[:header] + more).ljust(
        header, b"\0"
    )
    return b"BM" + struct.pack("<8xI", 14 + len(info)) + info + data


def masked_bmp(masks, dtype, compression=3, header=40):
    return bmp(
        packed(RGBA, masks, dtype), 8 * np.dtype(dtype).itemsize, compression, np.uint32(masks).tobytes(), header
    )


def dds(data, flags=4, name=b"", bits=0, masks=(0, 0, 0, 0), dxgi=None):
    header = struct.pack("<4sI4xII60xI4sI4I20x", b"DDS ", 124, 32, 48, flags, b"DX10" if dxgi else name, bits, *masks)
    return header + (struct.pack("<5I", dxgi, 3, 0, 1, 0) if dxgi else b"") + bytes(data)


def sun(values, kind=1):
    values = np.atleast_3d(values)
    data = b"".join(row.tobytes() + bytes(row.size % 2) for row in values)
    data = data.replace(b"\x80", b"\x80\0") if kind == 2 else data
    return struct.pack(">8I", 0x59A66A95, *values.shape[1::-1], 8 * values.shape[2], len(data), kind, 0, 0) + data


def xpm(colours, rows):
    lines = [f"{len(rows[0])} {len(rows)} {len(colours)} 1", *(f"{key} {text}" for key, text in colours.items()), *rows]
    return (
        '/* XPM */\nstatic char *a[] = {\n/* a "note" */\n' + ",\n".join(f'"{line}"' for line in lines) + "};"
    ).encode()


def psd(values, colour_mode, compressed=False, layers=b""):
    rows = [row.tobytes() for plane in values.transpose(2, 0, 1) for row in plane]
    rows = [imagecodecs.packbits_encode(row) for row in rows] if compressed else rows
    counts = np.array([len(row) for row in rows], ">u2").tobytes() * compressed
    header = struct.pack(">4sH6xHIIHH8xI", b"8BPS", 1, values.shape[2], *values.shape[:2], 8, colour_mode, len(layers))
    return header + layers + struct.pack(">H", compressed) + counts + b"".join(rows)


def tiff(values, **options):
    tifffile.imwrite(file := io.BytesIO(), values, photometric="separated", **options)
    return file.getvalue()


TWO_BITS = (GREY.reshape(32, 12, 4) >> 6 << np.uint8([6, 4, 2, 0])).sum(2, np.uint8)
ON_WHITE = np.rint(255 - (255 - GREY) * (ALPHA / 255)).astype(np.uint8)
CASES = {  # the file, its pixels, their tolerance, and its alpha's, if it has one
    "BMP 4-4-4-4": (masked_bmp((0xF00, 0xF0, 0xF, 0xF000), "<u2", header=108), COLOUR, 9, 9),
    "BMP 10-10-10": (masked_bmp((0x3FF00000, 0xFFC00, 0x3FF), "<u4"), COLOUR, 0, None),
    "BMP alpha masks": (masked_bmp((0xFF00, 0xFF, 0xFF000000, 0xFF0000), "<u4", 6), COLOUR, 0, 0),
    "BMP 2 bits": (bmp(TWO_BITS, 2, more=RAMP.repeat(4).tobytes()), RAMP[GREY >> 6], 0, None),
    "BMP short header": (bmp(COLOUR[..., ::-1], 24, header=16), COLOUR, 0, None),
    "BMP runs": (bmp(b"\x30\1\0\0" * 32 + b"\0\1", 8, 1, bytes(4) + b"\xff" * 4), 0 * GREY + 255, 0, None),
    "BMP holding a PNG": (bmp(saved(COLOUR), 0, 5), COLOUR, 0, None),
    "BMP plain": (saved(ODD, "BMP"), ODD, 0, None),
    "BMP 1 bit": (saved(GREY > 128, "BMP"), 255 * (GREY > 128), 0, None),
    "DDS BGRA": (dds(RGBA[..., [2, 1, 0, 3]].tobytes(), dxgi=87), COLOUR, 0, 0),
    "DDS float": (dds(np.float16(RGBA / 255), name=b"q"), COLOUR, 0, 0),
    "DDS 16-bit grey": (dds(deep(GREY, 16).tobytes(), 0x20000, bits=16, masks=(0xFFFF, 0, 0, 0)), GREY, 0, None),
    "DDS 4-4": (dds(packed(RGBA[..., 1::2], (15, 240), "u1"), 0x20001, bits=8, masks=(15, 0, 0, 240)), GREY, 9, 9),
    "DDS only alpha": (dds(GREY.tobytes(), 2, bits=8, masks=(0, 0, 0, 255)), GREY, 0, None),
    "DDS grey and alpha": (saved(np.dstack([GREY, ALPHA]), "DDS"), GREY, 0, 0),
    "Sun XBGR": (sun(np.dstack([0 * GREY, COLOUR[..., ::-1]])), COLOUR, 0, None),
    "Sun ARGB": (sun(np.dstack([ALPHA, COLOUR]), 3), COLOUR, 0, 0),
    "Sun runs": (sun(ODD[..., ::-1], 2), ODD, 0, None),
    "Photoshop grey": (psd(np.dstack([GREY, ALPHA]), 1, True), GREY, 0, 0),
    "Photoshop CMYK": (psd(np.dstack([255 - INKS, ALPHA]), 4), COLOUR, 0, 0),
    "Photoshop on white": (psd(np.dstack([ON_WHITE, ALPHA]), 1, layers=struct.pack(">Ih", 2, -1)), GREY, 1, 0),
    "TIFF CMYK": (tiff(np.dstack([INKS, ALPHA]), extrasamples=["unassalpha"]), COLOUR, 0, 0),
    "TIFF premultiplied": (
        tiff(deep(np.dstack([INKS * (ALPHA[..., None] / 255), ALPHA]), 16), extrasamples=["assocalpha"]), COLOUR, 1, 0
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", CASES)
def test_a_variant_is_read_right_and_refused_if_it_is_cut_short(name):
    data, pixels, tolerance, alpha_tolerance = CASES[name]
    assert error_of(picture := read(data), pixels) <= tolerance
    if alpha_tolerance is None:
        assert picture.alpha is None
    else:
        assert np.abs(picture.alpha.astype(int) - ALPHA).max() <= alpha_tolerance
    with pytest.raises(rcc.RCCError, match=r"damaged|truncated"):
        read(data[: len(data) * 2 // 3])


def test_srgb_blocks_of_a_texture_are_read_as_the_plain_ones():
    plain = saved(RGBA, "DDS", pixel_format="DXT5")
    data = dds(plain[128:], dxgi=78)
    assert read(data).to_image().tobytes() == Image.open(io.BytesIO(plain)).tobytes()
    with pytest.raises(rcc.RCCError, match=r"damaged|truncated"):
        read(data[: len(data) * 2 // 3])


def test_xpm_colours_of_any_depth_or_by_name():
    colours = {"a": "c #12345678ABCD", " ": "c #f80", "c": "m white c dark red s name", "d": "g gray40", "e": "c None"}
    picture = read(data := xpm(colours, ["a cde"]))
    assert picture.pixels[0, :4].tolist() == [[18, 86, 171], [255, 136, 0], [139, 0, 0], [102] * 3]
    assert picture.alpha.tolist() == [[255] * 4 + [0]]
    with pytest.raises(rcc.RCCError, match=r"variant .*the colour name 'mauve'"):
        read(data.replace(b"dark red", b"mauve"))


def test_an_image_that_pillow_misread_is_read_again():
    assert error_of(picture_of(Image.open(io.BytesIO(CASES["Sun XBGR"][0]))), COLOUR) == 0


@pytest.mark.parametrize("data", [dds(bytes(4096), dxgi=67), bmp(bytes(200), 24, 4, header=64)], ids=["DDS", "BMP"])
def test_a_valid_file_that_cannot_be_read_is_not_called_damaged(data):
    with pytest.raises(rcc.RCCError, match="this variant of its format cannot be read"):
        read(data)
