"""Lossless files, alpha, hidden pixels and tiny pictures."""

import io
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image, ImageDraw

import torch_rcc as rcc
from tests.helpers import grainy, scene, shared_data
from torch_rcc.cli import main
from torch_rcc.codecs.image import lossless
from torch_rcc.codecs.image.container import Container
from torch_rcc.pictures.difference import psnr_db

HEADER_BYTES = 8  # more than WebP's


def webp_bytes(image):
    image.save(file := io.BytesIO(), "webp", lossless=True)
    return file.tell()


def is_lossless(data):
    return "pixels" in Container.unpack(data).extras


def page(mode):
    """Small text over a gradient, so of many colours."""
    image = Image.fromarray((np.indices((120, 200, 3)).sum(0) // 4 + 170).astype(np.uint8))
    for line in range(10):
        ImageDraw.Draw(image).text((2, 11 * line), "the same few words, again and again"[line:], (9 * line, 0, 90))
    return image.convert(mode, dither=Image.Dither.NONE)


def tiled_noise():
    return Image.fromarray(np.tile(np.random.default_rng(0).integers(0, 256, (16, 16, 3), np.uint8), (12, 12, 1)))


def cut_out(beneath):
    """A disc of a photo, with ``beneath`` where the alpha is 0."""
    alpha = np.clip(60 * (40 - np.hypot(*(np.indices((128, 128)) - 64))), 0, 255).astype(np.uint8)
    return Image.fromarray(np.dstack([np.where(alpha[..., None], scene(128, 128), beneath).astype(np.uint8), alpha]))


@pytest.mark.slow
@pytest.mark.parametrize("image", [page("RGB"), page("L"), page("1"), tiled_noise()], ids=["RGB", "L", "1", "tiled"])
def test_a_picture_whose_lossless_form_is_smaller_is_stored_so(codec, image):
    data = codec.encode(image, 12)
    assert len(data) <= webp_bytes(image) + HEADER_BYTES
    assert codec.decode(data).tobytes() == image.convert("RGB" if image.mode == "RGB" else "L").tobytes()
    assert codec.encode(image, max_bytes=len(data)) == data


@pytest.mark.slow
@pytest.mark.parametrize(("name", "most"), [("screenshot", 8592), ("bilevel", 2506), ("shadow", 13916)])
def test_the_samples_take_no_more_than_lossless_webp(codec, name, most):
    image = Image.open(shared_data(f"awkward/{name}.png"))
    assert len(data := codec.encode(image)) <= most + HEADER_BYTES
    assert codec.decode(data).convert("RGBA").tobytes() == image.convert("RGBA").tobytes()


@pytest.mark.slow
def test_content_that_lies_between_the_sampled_strips_is_not_misjudged(codec):
    pixels = np.full((192, 200, 3), 255, np.uint8)
    pixels[56:140] = np.asarray(page("RGB"))[:84]
    assert len(codec.encode(image := Image.fromarray(pixels), 12)) <= webp_bytes(image) + HEADER_BYTES


@pytest.mark.parametrize(("share_of_lossless", "rows_packed"), [(0.1, []), (0.6, [8])])
def test_a_photo_is_ruled_out_by_its_entropy_or_from_a_sample(share_of_lossless, rows_packed, monkeypatch):
    planes = np.asarray(grainy(192, 192))
    most_bytes = int(share_of_lossless * len(lossless.Lossless(planes).usual))
    seen, to_vp8l = [], lossless._to_vp8l
    monkeypatch.setattr(lossless, "_to_vp8l", lambda planes, *more: seen.append(len(planes)) or to_vp8l(planes, *more))
    assert lossless.Lossless(planes).within(most_bytes) is None
    assert seen == rows_packed


@pytest.mark.parametrize("mode", ["RGB", "RGBA", "L", "LA"])
def test_lossless_keeps_every_value(codec, mode):
    image = Image.frombytes(mode, (9, 7), np.random.default_rng(0).choice([0, 9, 255], 63 * len(mode)).astype(np.uint8))
    decoded = codec.decode(codec.encode(image, lossless=True))
    assert (decoded.mode, decoded.tobytes()) == (mode, image.tobytes())


def test_a_side_may_be_longer_than_webp_allows(codec):
    image = Image.fromarray((np.arange(16400) // 70).astype(np.uint8)[None].repeat(2, 0))
    assert codec.decode(codec.encode(image, lossless=True)).tobytes() == image.tobytes()


def test_stored_pixels_of_another_size_or_damaged_are_refused(codec):
    file = Container.unpack(codec.encode(scene(8, 8), lossless=True))
    with pytest.raises(rcc.RCCError, match="of another size"):
        codec.decode(replace(file, width=4).pack())
    with pytest.raises(rcc.RCCError, match="does not decompress"):
        codec.decode(replace(file, extras={"pixels": file.extras["pixels"][:9]}).pack())


def test_alpha_is_exact_and_hidden_pixels_cost_nothing(codec):
    noisy, photo = cut_out(np.random.default_rng(0).integers(0, 256, (128, 128, 3))), cut_out(scene(128, 128))
    data, alpha = codec.encode(noisy, 8), photo.getchannel("A")
    assert data == codec.encode(photo, 8) and not is_lossless(data)
    assert len(data) < 0.8 * len(codec.encode(photo, 8, keep_hidden=True))
    assert codec.decode(data).getchannel("A").tobytes() == alpha.tobytes()
    assert len(Container.unpack(data).extras["alpha"]) < webp_bytes(alpha)


@pytest.mark.slow
@pytest.mark.parametrize("keep_hidden", [False, True])
def test_a_psnr_counts_hidden_pixels_only_if_they_are_kept(codec, keep_hidden):
    pixels = np.asarray(image := cut_out(scene(128, 128, seed=2)))
    decoded = np.asarray(codec.decode(codec.encode(image, psnr=36, keep_hidden=keep_hidden)))
    counted = (pixels[..., 3] > 0) | keep_hidden
    assert 36 <= psnr_db(pixels[counted][None, :, :3], decoded[counted][None, :, :3]) < 36.3


def test_a_wholly_transparent_picture_is_next_to_free(codec):
    (image := scene()).putalpha(0)
    assert len(data := codec.encode(image)) < 60
    assert codec.decode(data).getchannel("A").getextrema() == (0, 0)


@pytest.mark.slow
def test_a_tiny_pictures_quality_never_falls_and_its_sizes_can_be_asked_for(codec):
    image = scene(200, 200).crop((110, 40, 122, 52))
    files = [codec.encode(image, quality) for quality in (1, 1.05, 1.1, 1.5, 1.95, 2, 2.3, 3, 4)]
    decibels = [psnr_db(np.asarray(image), np.asarray(codec.decode(data))) for data in files]
    assert decibels == sorted(decibels) and decibels[0] < decibels[-1]
    smallest = min(map(len, files))
    assert len(codec.encode(image, max_bytes=smallest)) <= smallest
    assert len(codec.encode(image, psnr=decibels[-1])) <= len(files[-1])


@pytest.mark.slow
def test_the_command_has_both_flags(tmp_path, capsys):
    (image := cut_out(scene(128, 128))).save(source := tmp_path / "a.png")
    for name, flag in (("exact", "--lossless"), ("kept", "--keep-hidden")):
        assert main(["compress", str(source), "-o", str(tmp_path / f"{name}.rcc"), flag]) == 0
        assert main(["decompress", str(tmp_path / f"{name}.rcc"), "-o", str(tmp_path / f"{name}.png")]) == 0
    assert capsys.readouterr().out.count(", lossless") == 1
    assert Image.open(tmp_path / "exact.png").tobytes() == image.tobytes()
    assert psnr_db(np.asarray(image), np.asarray(Image.open(tmp_path / "kept.png"))) > 30
