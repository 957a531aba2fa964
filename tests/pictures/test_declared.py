"""What a file declares is honoured: its depth, its bands, its frames and its colour tags."""

import io
import struct
import sys

import imagecodecs
import numpy as np
import pillow_heif
import pytest
from PIL import Image

import torch_rcc as rcc
from tests.helpers import shared_data
from tests.pictures.files import ALPHA, COLOUR, GREY, deep, error_of, png_of, read, saved, swapped_profile
from torch_rcc.pictures.reading import picture_of, read_picture
from torch_rcc.pictures.writing import image_bytes

PQ = bytes([9, 16, 0, 1])


def box(name, body):
    return struct.pack(">I", 8 + len(body)) + name + body


def jpeg2000(values, bits=8, *header):
    """With ``header`` boxes it is a JP2 file; without, a bare codestream."""
    stream = imagecodecs.jpeg2k_encode(values, 0, codecformat="j2k", bitspersample=bits, reversible=True, planar=False)
    size = struct.pack(">IIHBBBB", *values.shape[:2], np.atleast_3d(values).shape[2], bits - 1, 7, 0, 0)
    start = box(b"jP  ", b"\r\n\x87\n") + box(b"ftyp", b"jp2 \0\0\0\0jp2 ")
    return start + box(b"jp2h", box(b"ihdr", size) + b"".join(header)) + box(b"jp2c", stream) if header else stream


def space(number):
    return box(b"colr", b"\1\0\0" + struct.pack(">I", number))


def bands(*kinds):
    return box(
        b"cdef",
        struct.pack(">H", len(kinds))
        + b"".join(struct.pack(">3H", n, k, 0 if k else n + 1) for n, k in enumerate(kinds)),
    )


def netpbm(values, white, plain=False):
    kind = {(2, True): 2, (3, True): 3, (2, False): 5, (3, False): 6}[values.ndim, plain]
    body = (
        " ".join(map(str, values.ravel())).encode()
        if plain
        else values.astype(">u2" if white > 255 else "u1").tobytes()
    )
    return f"P{kind}\n{values.shape[1]} {len(values)}\n{white}\n".encode() + body


def heic(*images, **options):
    file, buffer = pillow_heif.HeifFile(), io.BytesIO()
    for values in images:
        mode = {3: "RGB", 4: "RGBA"}[values.shape[2]] + ";16" * (values.itemsize - 1)
        file.add_frombytes(mode, values.shape[1::-1], values.tobytes())
    file.save(buffer, quality=-1, chroma=444, **options)
    return buffer.getvalue()


def from_linear(levels):
    """What imagecodecs writes as deep JPEG XL is declared as linear light."""
    return 255 * np.where(levels > 0, 1.055 * (levels / 255) ** (1 / 2.4) - 0.055, 0)


def jpegxl(values, **options):
    return imagecodecs.jpegxl_encode(values, lossless=True, effort=1, **options)


def psd(planes, colour_mode, depth=8):
    header = b"8BPS" + struct.pack(">H6xHIIHH", 1, len(planes), *planes.shape[1:], depth, colour_mode)
    return header + bytes(14) + planes.tobytes()


def fits(values, **cards):
    cards = {"SIMPLE": "T", "BITPIX": 8 * values.itemsize, "NAXIS": values.ndim} | cards
    cards |= {f"NAXIS{number}": side for number, side in enumerate(values.shape[::-1], 1)}
    text = "".join(f"{name:8}= {value:>20}".ljust(80) for name, value in cards.items()) + "END"
    return text.ljust(2880).encode() + values.tobytes()


DEEP_WRITERS = {
    "PNG": lambda values, _: png_of(values),
    "PPM": lambda values, bits: netpbm(values, 2**bits - 1),
    "plain PPM": lambda values, bits: netpbm(values, 2**bits - 1, plain=True),
    "JPEG 2000": jpeg2000,
    "JPEG": lambda values, bits: imagecodecs.jpeg8_encode(values, lossless=True, bitspersample=bits),
    "TIFF": lambda values, _: imagecodecs.tiff_encode(values, compression="lzw"),
}


@pytest.mark.parametrize("levels", [GREY, COLOUR], ids=["grey", "colour"])
@pytest.mark.parametrize("kind", DEEP_WRITERS)
def test_a_range_that_collapses_gets_a_warning_and_its_true_depth_can_be_given(kind, levels):
    full, part = (DEEP_WRITERS[kind](deep(levels, bits), 16) for bits in (16, 12))
    assert error_of(picture := read(full), levels) == 0
    assert picture.notes == ("the depth is reduced to 8 bits per channel",)
    assert error_of(picture := read(part), levels / 16) <= 1
    assert "collapses to 17 levels" in picture.notes[0]
    assert "--depth 12" in picture.notes[0]
    assert error_of(picture := read(part, depth=12), levels) == 0
    assert len(picture.notes) == 1
    with pytest.raises(rcc.RCCError, match="do not fit --depth 12"):
        read(full, depth=12)


def test_python_is_warned_of_a_range_that_collapses(codec):
    with pytest.warns(UserWarning, match="collapses") as caught:
        codec.encode(Image.open(io.BytesIO(png_of(deep(COLOUR, 10)))))
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("data", "expected", "tolerance"),
    [
        (netpbm(deep(COLOUR, 10), 1023), COLOUR, 0),
        (netpbm(deep(GREY, 4), 15), GREY, 9),
        (jpeg2000(deep(COLOUR, 12), 12, space(16)), COLOUR, 0),
        (jpeg2000(deep(GREY, 4), 4), deep(GREY, 4) * 17, 0),
        (jpeg2000((deep(GREY, 12) - 2048).astype(np.int16), 12), GREY, 0),
        (jpeg2000(COLOUR, 8, space(16)), COLOUR, 0),
        (jpeg2000(deep(np.asarray(Image.fromarray(COLOUR).convert("YCbCr")), 12), 12, space(18)), COLOUR, 4),
        (imagecodecs.jpeg8_encode(deep(COLOUR, 12), 100, bitspersample=12, subsampling="444"), COLOUR, 1),
        (heic(COLOUR), COLOUR, 3),
        (heic(deep(COLOUR, 16)), COLOUR, 3),
        (jpegxl(COLOUR), COLOUR, 0),
        (jpegxl(deep(COLOUR, 16), usecontainer=True), from_linear(COLOUR), 1),
        (jpegxl(deep(GREY, 16)), from_linear(GREY), 1),
        (jpegxl(deep(GREY, 12), bitspersample=12), from_linear(GREY), 1),
        (jpegxl(deep(COLOUR, 10), bitspersample=10), from_linear(COLOUR), 1),
        (imagecodecs.avif_encode(deep(COLOUR, 10), 100, bitspersample=10), COLOUR, 1),
        (jpegxl(np.float32(COLOUR / 255)), from_linear(COLOUR), 1),
        (saved(COLOUR, "QOI"), COLOUR, 0),
        (psd(COLOUR.transpose(2, 0, 1), 3), COLOUR, 0),
        (fits(GREY[::-1]), GREY, 0),
    ],
    ids=lambda value: repr(value[:12]) if isinstance(value, bytes) else "",
)
def test_depths_and_formats(data, expected, tolerance):
    assert error_of(read(data), expected) <= tolerance


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (png_of(deep(np.dstack([GREY, ALPHA]), 16)), GREY),
        (png_of(deep(np.dstack([COLOUR, ALPHA]), 16)), COLOUR),
        (jpeg2000(np.dstack([COLOUR, ALPHA]), 8, space(16), bands(0, 0, 0, 1)), COLOUR),
        (
            jpeg2000(deep(np.dstack([COLOUR * (ALPHA[..., None] / 255), ALPHA]), 16), 16, space(16), bands(0, 0, 0, 2)),
            COLOUR,
        ),
        (jpegxl(np.dstack([COLOUR, ALPHA])), COLOUR),
        (jpegxl(deep(np.dstack([COLOUR, ALPHA]), 16)), from_linear(COLOUR)),
        (jpegxl(deep(np.dstack([GREY, ALPHA]), 16)), from_linear(GREY)),
        (heic(np.dstack([COLOUR, ALPHA])), COLOUR),
        (saved(np.dstack([COLOUR, ALPHA]), "TGA"), COLOUR),
    ],
    ids=lambda value: repr(value[:12]) if isinstance(value, bytes) else "",
)
def test_alpha(data, expected):
    assert error_of(picture := read(data), expected) <= 3
    assert np.abs(picture.alpha.astype(int) - ALPHA).max() <= 1


def test_a_tga_that_declares_no_alpha_is_opaque():
    data = bytearray(saved(np.dstack([COLOUR, 0 * GREY]), "TGA"))
    assert read(data).alpha.max() == 0
    data[17] &= 0xF0
    assert read(data).alpha is None


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (jpeg2000(np.dstack([COLOUR, GREY]), 8, space(16), bands(0, 0, 0, 65535)), r"4 bands \(R, G, B, unspecified"),
        (jpeg2000(np.dstack([COLOUR, GREY, GREY])), "5 bands"),
        (jpeg2000(COLOUR, 8, space(14)), "colour space"),
        (psd(np.stack([GREY] * 5), 3), "5 bands"),
        (psd(np.stack([GREY] * 2), 7), "2 bands"),
        (psd(deep(GREY, 16)[None], 1, 16), "16 bits"),
        (netpbm(COLOUR, 255) * 2, "several pictures"),
        (fits(deep(GREY, 16), BZERO=32768), "FITS"),
        (fits(np.stack([GREY] * 3)), "3 planes"),
        (heic(COLOUR, COLOUR), "2 pictures"),
        (heic(COLOUR)[:-500], "damaged"),
        (jpegxl(np.stack([COLOUR, COLOUR[::-1]])), "animation"),
        (jpegxl(np.stack([GREY] * 3), planar=True, photometric="gray"), "3 bands"),
        (jpegxl(COLOUR)[:200], "damaged"),
        (imagecodecs.jpeg8_encode(deep(COLOUR, 12), 100, bitspersample=12)[:-200], "truncated"),
        (jpeg2000(deep(COLOUR, 12), 12)[:-2000], "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_refused_by_its_cause(data, message):
    with pytest.raises(rcc.RCCError, match=message):
        read(data)


@pytest.mark.parametrize(
    "data",
    [png_of(COLOUR), heic(COLOUR), jpegxl(COLOUR), jpeg2000(COLOUR), saved(COLOUR, "TIFF")],
    ids=lambda data: repr(data[:12]),
)
def test_a_users_own_limit_holds_in_every_format(data):
    assert read(data, max_pixels=48 * 32).pixels.shape == COLOUR.shape
    with pytest.raises(rcc.RCCError, match="48 x 32, past the limit of 1,535 pixels"):
        read(data, max_pixels=48 * 32 - 1)


@pytest.mark.parametrize(
    ("data", "name"), [(heic(COLOUR), "HEIC"), (jpegxl(COLOUR), "JPEG XL")], ids=["HEIC", "JPEG XL"]
)
def test_without_the_extra_the_error_says_what_to_install(data, name, monkeypatch):
    for module in ("pillow_heif", "pillow_jxl", "pillow_jxl.JpegXLImagePlugin"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(rcc.RCCError, match=rf"{name} needs .*torch-rcc\[formats\]"):
        read(data)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "chunk"),
    [
        (png_of(COLOUR, cICP=PQ), b"cICP" + PQ),
        (png_of(deep(COLOUR, 16), cICP=PQ, cLLI=bytes(range(8))), b"cLLI" + bytes(range(8))),
        (png_of(COLOUR, cHRM=bytes(range(32))), b"cHRM" + bytes(range(32))),
        (imagecodecs.avif_encode(deep(COLOUR, 10), bitspersample=10, primaries=9, transfer=16, matrix=9), b"cICP" + PQ),
        (heic(COLOUR, color_primaries=12, transfer_characteristics=13, matrix_coefficients=6), b"cICP\x0c\x0d\0\1"),
    ],
    ids=["cICP", "cLLI", "cHRM alone", "AVIF", "HEIC"],
)
def test_colour_tags_reach_the_decoded_png_and_other_formats_say_that_they_lose_them(codec, data, chunk):
    decoded, notes = codec.decode(codec.encode(read(data))), []
    assert chunk in image_bytes(decoded, "png", notes.append)
    assert notes == []
    image_bytes(decoded, "tiff", notes.append)
    assert "colour tags" in notes[0]


def test_tags_are_found_behind_an_image_that_pillow_opened(tmp_path):
    (tmp_path / "a.png").write_bytes(png_of(COLOUR, cICP=PQ))
    for image in (Image.open(tmp_path / "a.png"), Image.open(io.BytesIO(png_of(COLOUR, cICP=PQ)))):
        for _ in ("unloaded", "loaded"):
            assert picture_of(image).signal == {"cICP": PQ}


def test_plain_avif_and_heic_have_no_tags_and_deep_ones_have_a_note():
    for data in (saved(COLOUR, "AVIF"), heic(COLOUR), jpegxl(COLOUR)):
        assert ((picture := read(data)).signal, picture.profile, picture.notes) == ({}, b"", ())
    deep_files = (
        imagecodecs.avif_encode(deep(COLOUR, 10), bitspersample=10),
        heic(deep(COLOUR, 16)),
        jpegxl(deep(COLOUR, 16)),
    )
    assert all("depth is reduced" in read(data).notes[0] for data in deep_files)


def test_an_avifs_crop_is_applied():
    """The file's ``pixi`` and ``colr`` properties make room for a ``clap``, and the pixels move back."""
    data = saved(COLOUR, "AVIF", quality=100, subsampling="4:4:4")
    old = data[data.index(b"colr") - 4 :][:19]
    new = box(b"clap", struct.pack(">8i", 40, 1, 20, 1, -2, 1, 4, 1))
    data, growth = bytearray(data.replace(old, new)), len(new) - len(old)
    extent = data.index(struct.pack(">I", data.index(b"mdat") + 4 - growth), data.index(b"iloc"))
    for place in (extent, *(data.index(name) - 4 for name in (b"meta", b"iprp", b"ipco"))):
        data[place : place + 4] = struct.pack(">I", int.from_bytes(data[place : place + 4]) + growth)
    data[data.index(b"mdat") - 5] |= 0x80  # the last association: a crop is essential
    assert error_of(read(bytes(data)), COLOUR[10:30, 2:42]) <= 3


def test_profiles_that_pillow_passes_over_are_kept():
    profile, bmp = swapped_profile(), bytearray(saved(COLOUR, "BMP"))
    more = bytes(16) + b"DEBM" + bytes(52) + struct.pack("<III", len(bmp) - 14 + 84, len(profile), 0)
    bmp[10:18], bmp[54:54] = struct.pack("<II", 138, 124), more
    files = [jpeg2000(deep(COLOUR, bits), bits, box(b"colr", b"\2\0\0" + profile)) for bits in (8, 12)]
    for data in (bytes(bmp) + profile, *files):
        assert error_of(picture := read(data), COLOUR) == 0
        assert picture.profile == profile


def test_adobe_rgb_that_only_exif_declares_is_kept():
    exif = Image.Exif()
    exif[0x8769] = {0xA001: 0xFFFF, 0xA005: {1: "R03"}}
    assert read(saved(COLOUR, "JPEG", exif=exif)).to_image().info["chromaticity"][4:6] == (0.21, 0.71)


def test_frames_that_are_left_out_get_a_note():
    image = Image.fromarray(COLOUR)
    assert "first frame" in read(saved(image, "MPO", save_all=True, append_images=[image])).notes[0]
    assert "largest of its 2 sizes" in read(saved(image.resize((32, 32)), "ICO", sizes=[(16, 16), (32, 32)])).notes[0]


def test_the_awkward_samples():
    folder = shared_data("awkward")
    colour, grey = (np.asarray(Image.open(folder / name)) for name in ("colour.png", "grey.png"))
    for name, expected in {"planar16.tif": colour, "grey12.tif": grey, "with-thumbnail.tif": colour}.items():
        assert error_of(read_picture(folder / name), expected) == 0
    assert np.abs(read_picture(folder / "odd-exif.jpg").pixels.astype(int) - colour).mean() < 3
    assert error_of(read((folder / "12-bits-in-16.png").read_bytes(), depth=12), grey) <= 1
    assert read_picture(folder / "hdr-pq.png").signal == {"cICP": PQ}
    with pytest.raises(rcc.RCCError, match="4 bands"):
        read_picture(folder / "four-bands.tif")
