import threading
import tracemalloc
import zlib
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import torch_rcc as rcc
from tests.helpers import METHODS, scene, small_model, threads
from torch_rcc.codecs.image import tiling
from torch_rcc.codecs.image.canvas import Canvas
from torch_rcc.codecs.image.container import Container
from torch_rcc.pictures.difference import psnr_db


def psnr(first, second):
    return psnr_db(np.asarray(first), np.asarray(second))


def resealed(data):
    """The same bytes with a checksum that passes."""
    return bytes(data[:-4]) + zlib.crc32(data[:-4]).to_bytes(4, "little")


@pytest.fixture(scope="module")
def file(codec):
    image = scene(40, 30).convert("RGBA")
    image.putalpha(scene(40, 30, 1).convert("L"))
    return codec.encode(image, 7)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_the_file_gives_the_picture_that_training_promises(codec, method):
    image = scene(384, 256)
    data, estimate = codec.encode(image, 6, method=method), codec.estimate(image, 6)
    assert psnr(image, codec.decode(data)) == pytest.approx(psnr(image, estimate.image), abs=0.15)
    assert 0.9 < 8 * len(data) / estimate.bits < {"dither": 3.5, "trellis": 1.15}.get(method, 1.65)
    string, flat_areas = Container.unpack(data).tiles[0]
    assert len(data) - len(string) - len(flat_areas) <= 24
    assert codec.model.channel.method == "trellis"


@pytest.mark.slow
def test_quality_buys_psnr_with_bytes_and_the_seed_picks_the_sample(codec):
    image = scene(192, 128)
    files = [codec.encode(image, quality) for quality in range(1, 13)]
    assert (np.diff([len(data) for data in files]) > 0).all()
    assert (np.diff([psnr(image, codec.decode(data)) for data in files]) > 0).all()
    assert codec.encode(image) == files[3] != codec.encode(image, seed=1)


@pytest.mark.slow
@pytest.mark.parametrize("size", [(1, 1), (1, 70), (1100, 1), (33, 31)])
def test_any_size_comes_back(codec, size):
    decoded = codec.decode(codec.encode(scene(*size), 8))
    assert decoded.size == size
    assert psnr(scene(*size), decoded) > 28


@pytest.mark.slow
@pytest.mark.parametrize(
    "architecture", ["bmshj2018-factorized", "bmshj2018-hyperprior", "mbt2018", "elic2022-official"]
)
def test_converted_models_write_files_whatever_their_mode(architecture):
    model, image = rcc.convert(small_model(architecture)), scene(150, 70)
    twin = rcc.ImageCodec(rcc.convert(small_model(architecture)).eval())
    twin.model.update()
    data = rcc.ImageCodec(model).encode(image)
    assert model.training
    assert twin.decode(data).size == image.size
    assert twin.encode(image) == data
    assert len(data) - sum(map(len, Container.unpack(data).tiles[0])) <= 40


@given(st.integers(1, 20_000))
def test_tiles_cover_a_side_and_overlap_evenly(length):
    spans = [tile.columns for tile in tiling.tiles_of(length, 1)]
    assert (spans[0].start, spans[-1].stop) == (0, length)
    assert all(span.stop - span.start <= tiling.LARGEST_TILE for span in spans)
    assert [span.stop - tiling.OVERLAP for span in spans[:-1]] == [span.start for span in spans[1:]]
    assert all(span.stop - span.start > tiling.OVERLAP for span in spans[1:])


def test_tiles_that_disagree_fade_into_each_other():
    canvas = Canvas(1500, 1100, grey=False)
    for number, tile in enumerate(tiling.tiles_of(1500, 1100)):
        canvas.paint(tile, torch.full(canvas.pixels[tile].shape, [100.0, 112.0, 112.0, 100.0][number]))
    assert np.ptp(canvas.pixels) == 12
    assert all(np.abs(np.diff(canvas.pixels.astype(int), axis=axis)).max() == 1 for axis in (0, 1))


def test_a_tiled_picture_has_no_seam(codec):
    image = scene(1300, 96)
    errors = np.square(np.asarray(codec.decode(codec.encode(image)), float) - np.asarray(image)).mean((0, 2))
    seam = tiling.tiles_of(*image.size)[1].columns.start
    assert errors[seam - 4 : seam + 20].max() < 1.5 * np.delete(errors[500:900], np.s_[seam - 504 : seam - 480]).mean()


def test_threads_can_share_a_codec(codec):
    found = {}
    workers = [threading.Thread(target=lambda m=m: found.update({m: codec.encode(scene(), method=m)})) for m in METHODS]
    for thread in workers:
        thread.start()
    for thread in workers:
        thread.join()
    assert found == {method: codec.encode(scene(), method=method) for method in METHODS}


def test_every_truncation_and_flipped_bit_is_refused(codec, file):
    flipped = (file[:i] + bytes([file[i] ^ 1 << bit]) + file[i + 1 :] for i in range(len(file)) for bit in range(8))
    for data in (*(file[:length] for length in range(len(file))), *flipped, file + b"\0"):
        with pytest.raises(rcc.RCCError, match=r"empty|truncated|damaged|not an \.rcc|format version"):
            codec.decode(data)


def test_each_cause_is_named(codec, file):
    container = Container.unpack(file)
    for data, message in (
        (b"", "empty"),
        (b"\x89PNG\r\n\x1a\n", "not an .rcc file"),
        (file[:100], "truncated"),
        (file[:4] + b"\x05" + file[5:], "format version 5.*upgrade"),
        (replace(container, fingerprint=b"abcd").pack(), "wrong model"),
        (replace(container, width=30_000, height=30_000).pack(), "past the limit"),
        (replace(container, quality=12.5).pack(), "no quality 12.5"),
        (replace(container, quality=6).pack(), "does not decode"),
        (replace(container, tiles=[container.tiles[0] * 2]).pack(), "two streams"),
        (replace(container, extras={"alpha": zlib.compress(bytes(10**7))}).pack(), "transparency"),
        ("a.rcc", "expected the bytes"),
    ):
        with pytest.raises(rcc.RCCError, match=message):
            codec.decode(data)


def test_the_first_models_own_causes_are_named(codec):
    container = Container.unpack(rcc.ImageCodec.pretrained("compact-v1").encode(scene()))
    for changes, message in (({"quality": 9}, "no quality 9"), ({"tiles": [container.tiles[0] * 2]}, "one stream")):
        with pytest.raises(rcc.RCCError, match=message):
            codec.decode(replace(container, **changes).pack())


def test_a_weight_that_changes_without_a_trace_is_noticed():
    codec = rcc.ImageCodec.pretrained()
    data, matrix = codec.encode(scene()), codec.model.g_s.head.matrix.data.numpy()
    matrix[[0, 1]] = matrix[[1, 0]]
    with pytest.raises(rcc.RCCError, match="wrong model"):
        codec.decode(data)
    matrix[[0, 1]] = matrix[[1, 0]]
    assert codec.decode(data).size == scene().size


@pytest.mark.slow
def test_the_file_does_not_depend_on_the_thread_count(codec):
    found = []
    for count in (1, 3):
        with threads(count):
            found.append(codec.encode(scene(512, 384), 10))
    assert found[0] == found[1]


def test_a_small_file_cannot_claim_a_huge_picture(codec, file):
    data = replace(Container.unpack(file), width=22_000, height=22_000).pack()
    tracemalloc.start()
    with pytest.raises(rcc.RCCError, match="truncated"):
        codec.decode(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**6


@pytest.mark.slow
@settings(max_examples=200)
@given(st.lists(st.tuples(st.integers(5, 20) | st.integers(-500, -5), st.integers(0, 255)), min_size=1, max_size=3))
def test_damage_behind_a_valid_checksum_is_refused_or_harmless(codec, file, edits):
    data = bytearray(file)
    for place, value in edits:
        data[place] = value
    try:
        decoded = codec.decode(resealed(data))
    except rcc.RCCError:
        assert data != file
    else:  # the header may now describe another valid file, but the streams can only give their own pixels
        original = codec.decode(file).convert("RGB").crop((0, 0, *decoded.size))
        brightness = [np.asarray(image)[:30, :40].mean(axis=2) for image in (decoded.convert("RGB"), original)]
        assert np.abs(brightness[0] - brightness[1]).max() <= 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((scene(), 0), "quality"),
        ((scene(), 12.5), "quality"),
        (("a.png",), "PIL image"),
        ((Image.new("L", (0, 3)),), "empty"),
    ],
)
def test_bad_arguments_are_named(codec, arguments, message):
    with pytest.raises(rcc.RCCError, match=message):
        codec.encode(*arguments)


def test_an_array_or_a_tensor_gives_the_file_of_its_picture(codec):
    for image in (scene(40, 24), scene(40, 24).convert("L"), scene(3, 4).convert("RGBA")):
        array, wanted = np.array(image), codec.encode(image, lossless=True)
        tensor = torch.tensor(np.atleast_3d(array)).permute(2, 0, 1)
        for each in (array, array / 255, tensor, tensor[None] / 255, (tensor / 255).requires_grad_()):
            assert codec.encode(each, lossless=True) == wanted
    assert codec.encode(np.array(scene()).transpose(2, 0, 1)) == codec.encode(scene())


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.full((9, 9, 3), 255.0), r"in \[0, 1\]"),
        (torch.full((3, 9, 9), torch.nan), r"in \[0, 1\]"),
        (np.zeros((9, 9), np.int64), "uint8"),
        (torch.zeros(2, 3, 9, 9), "TensorCodec"),
        (np.zeros((9, 9, 9)), "1 to 4 planes"),
        (np.zeros((0, 9)), "shape"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_an_array_that_is_no_picture_is_refused(codec, array, cause):
    with pytest.raises(rcc.RCCError, match=cause):
        codec.encode(array)
