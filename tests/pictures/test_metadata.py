import io
import struct

import numpy as np
import pytest
from PIL import Image

import torch_rcc as rcc
from tests.pictures.files import COLOUR, error_of, exif_with, read, saved
from torch_rcc.pictures.writing import image_bytes

TURNED = np.rot90(COLOUR).copy()
XMP = b'<x:xmpmeta><rdf:Description tiff:Orientation="6" dc:title="A title"/></x:xmpmeta>'


def with_everything(file_format):
    exif = Image.Exif()
    exif.update({0x0112: 6, 0x010F: "A maker", 0x8769: {0x9003: "2020:01:02 03:04:05"}, 0x8825: {1: "N"}})
    if file_format == "TIFF":
        exif[700] = XMP
    return saved(TURNED, file_format, exif=exif.tobytes(), xmp=XMP, dpi=(100, 200))


@pytest.mark.parametrize("written", ["png", "tiff", "webp", "jpeg"])
@pytest.mark.parametrize("source", ["JPEG", "TIFF"])
def test_metadata_is_kept_on_request_and_does_not_turn_the_picture_again(codec, source, written):
    picture, notes = read(with_everything(source)), []
    result = Image.open(
        io.BytesIO(image_bytes(codec.decode(codec.encode(picture, metadata=True)), written, notes.append))
    )
    exif = result.getexif()
    assert (result.size, exif[0x0112], exif[0x010F]) == ((48, 32), 1, "A maker")
    assert (exif.get_ifd(0x8769)[0x9003], exif.get_ifd(0x8825)[1]) == ("2020:01:02 03:04:05", "N")
    assert result.info["xmp"] == XMP.replace(b'"6"', b'"1"')
    if written == "webp":
        assert "resolution" in notes[0]
    else:
        assert result.info["dpi"] == pytest.approx((200, 100), abs=0.1)


def test_metadata_is_dropped_by_default(codec):
    assert codec.decode(codec.encode(read(with_everything("JPEG")))).info == {}
    assert not any(read(saved(COLOUR, "JPEG")).metadata)


@pytest.mark.parametrize(
    "exif",
    [
        exif_with((0x0112, 3, 1, b"\6"), (0x0128, 2, 2, b"2")),
        exif_with((0x010F, 99, 1, b""), (0x0112, 3, 1, b"\0\6"), (0x8769, 4, 1, b"\xff" * 4), order=">"),
        exif_with((0x0112, 4, 1, b"\0\0\0\6"), order=">"),
        exif_with((0x0112, 2, 2, b"6")),
        exif_with((0x0112, 11, 1, struct.pack("<f", 6))),
        exif_with((0x0112, 3, 2, b"\6\0\6\0")),
    ],
)
@pytest.mark.parametrize("file_format", ["JPEG", "PNG", "WEBP"])
def test_tags_of_unusual_types_do_not_hide_the_orientation(codec, exif, file_format):
    picture = read(saved(TURNED, file_format, exif=exif, quality=100, subsampling=0, lossless=True))
    assert error_of(picture, COLOUR) <= 4
    assert read(image_bytes(codec.decode(codec.encode(picture, metadata=True)))).pixels.shape == COLOUR.shape


def test_xmp_alone_can_turn_a_picture():
    assert error_of(read(saved(TURNED, "WEBP", xmp=XMP, lossless=True)), COLOUR) == 0


def test_damaged_exif_gets_a_note():
    assert "EXIF data is damaged" in read(saved(COLOUR, "JPEG", exif=b"Exif\0\0II*\0\xff\xff\0\0")).notes[0]


def test_a_format_that_would_lose_pixels_is_refused():
    clear = Image.fromarray(COLOUR).convert("RGBA")
    assert read(image_bytes(clear, "ppm")).pixels.tobytes() == COLOUR.tobytes()
    clear.putpixel((0, 0), (0, 0, 0, 0))
    for image, file_format, message in (
        (clear, "ppm", "transparency"),
        (clear, "jpeg", "transparency"),
        (clear.convert("RGB"), "pgm", "colour"),
    ):
        with pytest.raises(rcc.RCCError, match=message):
            image_bytes(image, file_format)
