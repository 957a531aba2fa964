"""Images as people have them come back as a viewer shows them."""

import io
import struct
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image, ImageCms, ImageOps

import torch_rcc as rcc
from tests.helpers import scene, shared_data
from tests.pictures.files import png, saved, swapped_profile
from torch_rcc.codecs.image.container import Container
from torch_rcc.pictures.difference import psnr_db
from torch_rcc.pictures.finding import find_files
from torch_rcc.pictures.reading import picture_of, read_picture
from torch_rcc.pictures.writing import image_bytes


def reopened(image, file_format="PNG", **options):
    return Image.open(io.BytesIO(saved(image, file_format, **options)))


def as_shown(image):
    profile, image = image.info.get("icc_profile"), image.convert("RGBA").convert("RGB")
    if profile:
        image = ImageCms.profileToProfile(image, io.BytesIO(profile), ImageCms.createProfile("sRGB"))
    return np.asarray(image)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mode", "decoded_mode"), [("L", "L"), ("1", "L"), ("LA", "LA"), ("P", "RGB"), ("CMYK", "RGB"), ("YCbCr", "RGB")]
)
def test_modes(codec, mode, decoded_mode):
    image = (
        scene().point(lambda v: 255 * (v > 128)).convert(mode)
        if mode == "1"
        else scene().convert(mode, palette=Image.ADAPTIVE)
    )
    decoded = codec.decode(codec.encode(image, 8))
    assert decoded.mode == decoded_mode
    assert psnr_db(as_shown(image), as_shown(decoded)) > 27


def test_a_graphic_that_the_model_would_ruin_is_stored_without_loss():
    codec = rcc.ImageCodec.pretrained("compact-v1")
    icon = Image.fromarray(np.uint8([[255, 0, 0], [0, 255, 0], [0, 0, 255]])[np.arange(16 * 16).reshape(16, 16) % 3])
    assert psnr_db(np.asarray(icon), np.asarray(codec.estimate(icon).image)) < 20
    data = codec.encode(icon)
    assert codec.decode(data).tobytes() == icon.tobytes()
    assert len(data) < 100
    with pytest.raises(rcc.RCCError, match="picture"):
        codec.decode(replace(Container.unpack(data), width=17).pack())
    assert "pixels" not in Container.unpack(codec.encode(scene().quantize())).extras


def test_a_graphic_that_is_smaller_without_loss_is_stored_so(codec, monkeypatch):
    chart = scene(24, 16).quantize(6).convert("RGB").resize((96, 64), Image.Resampling.NEAREST)
    assert psnr_db(np.asarray(chart), np.asarray(codec.estimate(chart, 8).image)) > 27
    data = codec.encode(chart, 8)
    assert codec.decode(data).tobytes() == chart.tobytes()
    monkeypatch.setattr("torch_rcc.codecs.image.file_encoder.FileEncoder.lossless_within", lambda *_: None)
    assert len(data) < len(codec.encode(chart, 8))


def test_grey_stored_as_rgb_gets_no_tint(codec):
    decoded = codec.decode(codec.encode(scene().convert("L").convert("RGB")))
    assert decoded.mode == "RGB"
    assert np.ptp(np.asarray(decoded), axis=2).max() == 0


def test_sixteen_bits_are_scaled_with_a_note():
    grey = picture_of(reopened(Image.fromarray(np.array([[0, 257 * 100, 65535]], np.uint16))))
    assert grey.pixels[0, :, 0].tolist() == [0, 100, 255]
    colour = picture_of(Image.open(io.BytesIO(png(1, 1, 16, 2, [struct.pack(">3H", 0, 257 * 100, 65535)]))))
    assert colour.pixels[0, 0].tolist() == [0, 100, 255]
    assert "depth is reduced" in grey.notes[0]
    assert grey.notes == colour.notes


@pytest.mark.slow
@pytest.mark.parametrize(
    "data",
    [
        png(2, 1, 8, 2, [bytes([1, 2, 3, 1, 2, 4])], tRNS=struct.pack(">3H", 1, 2, 3)),
        png(2, 1, 16, 2, [struct.pack(">6H", 256, 512, 768, 256, 512, 769)], tRNS=struct.pack(">3H", 256, 512, 768)),
        png(2, 1, 16, 0, [struct.pack(">2H", 1000, 1001)], tRNS=struct.pack(">H", 1000)),
        png(2, 1, 4, 0, [b"\x70"], tRNS=struct.pack(">H", 7)),
        png(2, 1, 1, 0, [b"\x80"], tRNS=struct.pack(">H", 1)),
        png(2, 1, 8, 3, [b"\0\1"], PLTE=bytes(range(6)), tRNS=b"\0"),
    ],
    ids=["rgb", "rgb16", "grey16", "grey4", "grey1", "palette"],
)
@pytest.mark.filterwarnings("ignore:its samples reach")
def test_a_colour_key_becomes_transparency(codec, data):
    image = Image.open(io.BytesIO(data))
    for _ in range(2):  # encoding leaves the image as it was
        assert np.asarray(codec.decode(codec.encode(image)).getchannel("A")).tolist() == [[0, 255]]


def test_transparency_is_lossless(codec):
    image = scene().convert("RGBA")
    image.putalpha(Image.fromarray(np.random.default_rng(0).integers(0, 256, (64, 96), np.uint8)))
    assert codec.decode(codec.encode(image, 1)).getchannel("A").tobytes() == image.getchannel("A").tobytes()


@pytest.mark.parametrize("file_format", ["PNG", "TIFF", "JPEG"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_orientation_is_applied(orientation, file_format):
    image, exif = scene(), Image.Exif()
    exif[0x0112] = orientation
    found = picture_of(reopened(image, file_format, exif=exif))
    image.info["exif"] = exif.tobytes()
    assert psnr_db(np.asarray(ImageOps.exif_transpose(image)), found.pixels) > 28


def test_profiles_that_say_nothing_are_dropped():
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    assert picture_of(reopened(scene(), icc_profile=srgb)).profile == b""
    assert "ignored" in picture_of(reopened(scene(), icc_profile=b"not a profile")).notes[0]


def test_a_wide_gamut_profile_is_kept(codec):
    swapped = swapped_profile()
    decoded = codec.decode(codec.encode(reopened(scene(), icc_profile=swapped)))
    assert Image.open(io.BytesIO(image_bytes(decoded))).info["icc_profile"] == swapped


def test_a_pngs_gamma_is_kept(codec):
    image = Image.open(io.BytesIO(png(1, 1, 8, 0, [b"\x80"], gAMA=struct.pack(">I", 100_000))))
    assert Image.open(io.BytesIO(image_bytes(codec.decode(codec.encode(image))))).info["gamma"] == 1


@pytest.mark.parametrize(
    ("file_format", "message"), [("GIF", "animation of 2"), ("PNG", "animation"), ("TIFF", "2 pages")]
)
def test_several_frames_are_refused(file_format, message):
    with pytest.raises(rcc.RCCError, match=message):
        picture_of(reopened(scene(), file_format, save_all=True, append_images=[scene(seed=1)]))


def test_a_phones_second_frame_is_ignored():
    image = reopened(scene(), "MPO", save_all=True, append_images=[scene(seed=1)])
    assert image.n_frames == 2
    assert psnr_db(np.asarray(scene()), picture_of(image).pixels) > 28


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (png(30_000, 30_000, 8, 2, [b""]), "past the limit"),
        (png(15_000, 15_000, 1, 0, [b""])[:50], "damaged"),  # past Pillow's own limit, and within ours
        (image_bytes(scene())[:2000], "damaged"),
        (b"hello", "not an image"),
    ],
    ids=["huge", "large", "truncated", "text"],
)
def test_a_bad_file_is_named(tmp_path, data, message):
    (tmp_path / "a.png").write_bytes(data)
    with pytest.raises(rcc.RCCError, match=message):
        read_picture(tmp_path / "a.png")


def made_samples(folder):
    """Write each mode in each format that holds it, with the options that change how it is stored."""
    image = scene(37, 21)
    image.putalpha(Image.linear_gradient("L").resize(image.size))
    modes = {
        "png": "1 L LA P RGB RGBA",
        "jpg": "L RGB CMYK",
        "tif": "1 L LA P RGB RGBA CMYK",
        "webp": "RGB RGBA",
        "bmp": "1 L P RGB",
        "gif": "L",
        "ppm": "1 L RGB",
        "tga": "L RGB RGBA",
    }
    for kind, names in modes.items():
        for mode in names.split():
            (image if "A" in mode else image.convert("RGB")).convert(mode).save(folder / f"{mode}.{kind}")
    for orientation in range(1, 9):
        (exif := Image.Exif())[0x0112] = orientation
        image.convert("RGB").save(folder / f"turned{orientation}.jpg", exif=exif, progressive=True)
    image.convert("RGB").quantize(16).save(folder / "keyed.png", transparency=3, bits=4)
    Image.fromarray(np.asarray(image.convert("L")).astype(np.uint16) * 257).save(folder / "deep.png")
    image.save(folder / "moving.webp", save_all=True, append_images=[image.rotate(90)])
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("samples", [made_samples, lambda _: shared_data("formats")], ids=["made", "public"])
def test_every_sample_of_every_format(samples, tmp_path):
    """Against Pillow's own rendering, wherever that is right: it clips deep grey."""
    paths = find_files(samples(tmp_path))
    assert len(paths) >= 40
    for path in paths:
        original = Image.open(path)
        if getattr(original, "n_frames", 1) > 1:
            with pytest.raises(rcc.RCCError, match="animation"):
                read_picture(path)
            continue
        picture, shown = read_picture(path), ImageOps.exif_transpose(original)
        if shown.mode.startswith("I"):
            shown = Image.fromarray((np.asarray(shown) >> 8).astype(np.uint8))
        if shown.mode == "CMYK" and "icc_profile" in shown.info:
            shown = ImageCms.profileToProfile(
                shown, io.BytesIO(shown.info["icc_profile"]), ImageCms.createProfile("sRGB"), outputMode="RGB"
            )
        assert np.abs(as_shown(picture.to_image()).astype(int) - as_shown(shown)).max() <= 1, path
        assert (picture.alpha is not None) == original.has_transparency_data, path
        if "transparency" in original.info:
            assert picture.alpha.min() < 255, path
