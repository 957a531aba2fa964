import io
import struct
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pillow_heif
import pytest
from PIL import Image, IptcImagePlugin, PngImagePlugin

import torch_rcc as rcc
from tests.pictures.files import COLOUR, error_of, exif_with, png_of, read, saved
from torch_rcc.cli import main
from torch_rcc.pictures.reading import read_picture
from torch_rcc.pictures.writing import image_bytes

TURNED = np.rot90(COLOUR).copy()
XMP = b'<x:xmpmeta><rdf:Description tiff:Orientation="6" dc:title="A title"/></x:xmpmeta>'


def with_everything(file_format):
    exif = Image.Exif()
    exif.update({0x0112: 6, 0x010F: "A maker", 0x8769: {0x9003: "2020:01:02 03:04:05"}, 0x8825: {1: "N"}})
    if file_format == "TIFF":
        exif[700] = XMP
    return saved(TURNED, file_format, exif=exif.tobytes(), xmp=XMP, dpi=(100, 200))


@pytest.mark.slow
@pytest.mark.parametrize("written", ["png", "tiff", "webp", "jpeg"])
@pytest.mark.parametrize("source", ["JPEG", "TIFF"])
def test_metadata_is_kept_on_request_and_does_not_turn_the_picture_again(codec, source, written):
    picture, notes = read(with_everything(source)), []
    result = Image.open(
        io.BytesIO(image_bytes(codec.decode(codec.encode(picture, 1, metadata=True)), written, notes.append))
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


@pytest.mark.slow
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
    assert read(image_bytes(codec.decode(codec.encode(picture, 1, metadata=True)))).pixels.shape == COLOUR.shape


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


def through(codec, data, written, notes=None):
    image = codec.decode(codec.encode(read(data), 1, metadata=True))
    return image_bytes(image, written, None if notes is None else notes.append)


def segment(marker, body):
    return struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body


def jpeg_with(*segments):
    plain = saved(COLOUR, "JPEG")
    return plain[:2] + b"".join(segments) + plain[2:]


def rdf(text):
    return b'<x:xmpmeta><rdf:RDF xmlns:rdf="r"><rdf:Description>' + text + b"</rdf:Description></rdf:RDF></x:xmpmeta>"


@pytest.mark.slow
@pytest.mark.parametrize("written", ["png", "tiff", "webp", "jpeg"])
def test_exif_never_decides_how_pixels_are_stored(codec, written):
    exif, notes = Image.Exif(), []
    exif.update({256: 4000, 257: 9, 258: 16, 259: 7, 262: 6, 277: 1, 284: 2, 317: 2, 322: 16, 339: 3, 50706: b"1400"})
    exif[0x010F] = "A maker"
    data = saved(COLOUR, "JPEG", exif=exif.tobytes())
    result = through(codec, data, written, notes)
    assert np.array_equal(
        read(result).pixels, read(image_bytes(codec.decode(codec.encode(read(data), 1)), written)).pixels
    )
    assert Image.open(io.BytesIO(result)).getexif()[0x010F] == "A maker"
    assert ["DNGVersion" in note for note in notes] == [True] * (written == "tiff")


def test_png_text_is_kept_whatever_its_keyword(codec):
    text, notes = PngImagePlugin.PngInfo(), []
    text.add_text("Title", "A title", zip=True)
    text.add_itxt("Author", "Zoë 山", "ja", "著者")
    for keyword in ("gamma", "transparency", "icc_profile"):
        text.add_text(keyword, "only text")
    data = saved(COLOUR, pnginfo=text)
    result = through(codec, data, "png")
    assert Image.open(io.BytesIO(result)).text == Image.open(io.BytesIO(data)).text
    assert read(result).alpha is None
    decoded = codec.decode(codec.encode(Image.open(io.BytesIO(data)), 1, metadata=True))
    assert (decoded.info["Author"], "gamma" in decoded.info) == ("Zoë 山", False)
    through(codec, data, "jpeg", notes)
    assert "PNG text" in notes[0]


@pytest.mark.slow
@pytest.mark.parametrize("written", ["jpeg", "tiff", "png"])
def test_iptc_comments_and_extended_xmp_are_kept(codec, written):
    iptc, guid, more = b"\x1c\2\x78\0\7caption", b"A" * 32, rdf(b"depth map " * 7000)
    start = b"http://ns.adobe.com/xmp/extension/\0" + guid + struct.pack(">I", len(more))
    data = jpeg_with(
        segment(0xE1, b"http://ns.adobe.com/xap/1.0/\0" + rdf(b"main")),
        *(segment(0xE1, start + struct.pack(">I", place) + more[place : place + 60000]) for place in (60000, 0)),
        segment(0xED, b"Photoshop 3.0\08BIM\4\4\0\0" + struct.pack(">I", len(iptc)) + iptc),
        segment(0xFE, b"a comment"),
    )
    result = through(codec, data, written, notes := [])
    image = Image.open(io.BytesIO(result))
    if written == "png":
        assert iptc in bytes.fromhex("".join(image.text["Raw profile type iptc"].split()[2:]))
        assert image.text["Comment"] == "a comment"
    else:
        assert IptcImagePlugin.getiptcinfo(image) == {(2, 120): b"caption"}
    if written == "jpeg":
        assert read(result).metadata == read(data).metadata
    else:
        assert b"main" in image.info["xmp"] and image.info["xmp"].count(b"depth map") == 7000
        assert dict(read(through(codec, result, "jpeg")).metadata.records)["XMP+"][32:] == image.info["xmp"]
    assert ["comment" in note for note in notes] == [True] * (written == "tiff")


def test_what_cannot_be_kept_is_named(codec, tmp_path, capsys):
    (source := tmp_path / "a.jpg").write_bytes(jpeg_with(segment(0xEC, b"Ducky\0\1")))
    assert main(["compress", str(source), "-o", str(tmp_path / "a.rcc"), "--metadata"]) == 0
    assert capsys.readouterr().err.count("cannot be kept: the APP12 segment Ducky") == 1
    with pytest.warns(UserWarning, match="the bKGD chunk"):
        codec.encode(read(png_of(COLOUR, bKGD=bytes(6))), metadata=True)


@pytest.mark.parametrize("file_format", ["HEIF", "AVIF"])
@pytest.mark.parametrize("in_header", [False, True])
def test_a_heif_is_turned_once_wherever_its_orientation_is(file_format, in_header):
    exif, file = exif_with((0x0112 if in_header else 0x0113, 3, 1, b"\6")), io.BytesIO()
    if file_format == "HEIF":
        pillow_heif.from_pillow(Image.fromarray(TURNED)).save(file, quality=-1, chroma=444, exif=exif)
    else:
        Image.fromarray(TURNED).save(file, "AVIF", quality=100, subsampling="4:4:4", exif=exif)
    data = file.getvalue()
    assert in_header or data.count(b"\x13\1\3\0") == 1
    data = data.replace(b"\x13\1\3\0", b"\x12\1\3\0")  # writers would move the true tag into the header
    assert error_of(read(data), COLOUR) <= 4


def test_reading_changes_no_setting_and_waits_for_no_other_thread(monkeypatch):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    both, seen, filters = threading.Barrier(2, timeout=20), [], warnings.filters

    class Watched(io.BytesIO):
        def seekable(self):
            both.wait()
            seen.append((Image.MAX_IMAGE_PIXELS, warnings.filters is filters))
            return True

    files = [saved(COLOUR, "JPEG"), saved(COLOUR[..., 0] > 128, "TIFF", compression="group4")]
    with ThreadPoolExecutor(2) as pool:
        assert [picture.pixels.shape for picture in pool.map(read_picture, map(Watched, files))] == [COLOUR.shape] * 2
    assert set(seen) == {(10, True)}
