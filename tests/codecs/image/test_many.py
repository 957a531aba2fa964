"""Many pictures are coded in batches, and each file stands alone."""

import copy
from itertools import count, islice

import numpy as np
import pytest
import torch
from compressai.models import MeanScaleHyperprior
from PIL import Image
from torch import nn

import torch_rcc as rcc
from tests import habits, idioms
from tests.helpers import grainy, meshed, scene, scene_tensor, small_model, threads
from torch_rcc.cli import main
from torch_rcc.codecs.image import batching, tile_jobs
from torch_rcc.codecs.image.container import Container
from torch_rcc.errors import Remark
from torch_rcc.zoo.compact2.transforms import Synthesis

BATCHES = []


def apart(first, second):
    return np.abs(np.asarray(first, int) - np.asarray(second)).max()


def watched(model, part="g_a"):
    """Note the size of each batch that a part of the model is given."""
    getattr(model, part).register_forward_hook(lambda module, inputs, output: BATCHES.append(len(output)))
    return model


def batches_of(work):
    work()
    BATCHES.clear()
    work()
    return list(BATCHES)


def check_files_stand_alone(model, images, **options):
    codec, other = rcc.ImageCodec(model), rcc.ImageCodec(copy.deepcopy(model))
    files = list(codec.encode_many(iter(images), **options))
    for image, data, decoded in zip(images, files, codec.decode_many(files), strict=True):
        assert not Container.unpack(data).is_lossless
        assert (decoded.size, decoded.mode) == (image.size, image.mode)
        alone = other.encode(image, **options)
        assert apart(decoded, other.decode(data)) <= 1
        assert len(data) == pytest.approx(len(alone), abs=4, rel=0.02)
        errors = [np.abs(np.asarray(each, float) - image).mean() for each in (decoded, other.decode(alone))]
        assert errors[0] == pytest.approx(errors[1], rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"quality": 4.35}, {"max_bytes": 700}, {"seed": 3, "method": "dither"}])
def test_pictures_of_any_sizes_and_modes_get_the_files_that_they_would_alone(codec, options):
    clear = scene(90, 70).convert("RGBA")
    clear.putalpha(255)
    images = [scene(seed=1), scene(1100, 16), scene(seed=2).convert("L"), clear, scene(40, 30), scene(90, 60)]
    check_files_stand_alone(codec.model, images, **options)


@pytest.mark.slow
def test_only_the_patterned_picture_of_a_batch_is_corrected():
    check_files_stand_alone(
        rcc.load_model("base-v1"), [scene(64, 64), meshed(grainy(64, 64)), scene(64, 64, 1)], quality=8
    )


@pytest.mark.slow
def test_tiles_of_one_shape_share_a_batch_within_the_bound(monkeypatch):
    codec = rcc.ImageCodec(watched(watched(rcc.load_model("compact-v2")), "g_s"))
    images = [scene(seed=1), scene(64, 64), scene(90, 60), scene(seed=2)]
    assert batches_of(lambda: list(codec.decode_many(codec.encode_many(images)))) == [3, 1, 3, 1]
    assert batches_of(lambda: codec.decode(codec.encode(scene(2100, 8)))) == [2, 1, 2, 1]
    monkeypatch.setattr(tile_jobs, "limits_on", lambda device: batching.Limits(2 * 96 * 64, 1 << 22, False))
    assert batches_of(lambda: list(codec.encode_many(images))) == [2, 1, 1]


def test_a_tiny_picture_tries_its_qualities_in_batches(codec, monkeypatch):
    compress = type(codec.model).compress
    monkeypatch.setattr(type(codec.model), "compress", lambda *given: BATCHES.append(len(given[1])) or compress(*given))
    assert batches_of(lambda: codec.encode(scene(63, 63), 8)) == [4, 4]


@pytest.mark.slow
@pytest.mark.parametrize("overlaps", [False, True])
def test_the_bytes_do_not_depend_on_the_threads(codec, overlaps, monkeypatch):
    monkeypatch.setattr(tile_jobs, "limits_on", lambda device: batching.Limits(2 * 160 * 160, 1 << 22, overlaps))
    images, results = [scene(160, 160, seed) for seed in range(5)], []
    for number in (1, 3):
        with threads(number):
            files = list(codec.encode_many(images))
            results.append((files, [image.tobytes() for image in codec.decode_many(files)]))
    assert results[0] == results[1]


class Normalising(nn.Module):
    """Its output for one item depends on the others in the batch, though only a little."""

    def forward(self, x):
        return x + 1e-4 * x.mean()


class OwnHyperprior(MeanScaleHyperprior):
    """A user's class, whose files carry a check of the picture."""


def with_part(name, part):
    model = small_model("mbt2018-mean")
    setattr(model, name, nn.Sequential(getattr(model, name), part))
    return rcc.convert(model, "gated")


def rounding_model():
    model = small_model("mbt2018-mean")
    model.update()
    return model


MODELS = {  # and whether each takes batches
    "stock": (lambda: rcc.convert(small_model("mbt2018-mean"), "gated"), True),
    "autoregressive": (lambda: rcc.convert(small_model("mbt2018"), "gated"), True),
    "a subclass": (lambda: rcc.convert(OwnHyperprior(8, 12), "gated"), True),
    "own methods": (lambda: rcc.convert(idioms.built(idioms.Strings), method="dither"), True),
    "only a forward": (lambda: rcc.convert(habits.OnlyForward(), "gated"), True),
    "rounding": (rounding_model, False),
    "not portable": (lambda: rcc.convert(small_model("mbt2018-mean"), "gated", portable=False), False),
    "mixes in its analysis": (lambda: with_part("g_a", Normalising()), False),
    "mixes in its prior": (lambda: with_part("h_s", Normalising()), False),
    "mixes in its synthesis": (lambda: with_part("g_s", nn.BatchNorm2d(3, track_running_stats=False)), False),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_model_gets_batches_only_if_its_items_do_not_touch(name):
    build, takes_batches = MODELS[name]
    model, images = build().eval(), [grainy(64, 64, seed) for seed in range(3)]
    check_files_stand_alone(model, images)
    codec = rcc.ImageCodec(watched(model))
    assert max(batches_of(lambda: list(codec.encode_many(images)))) == (3 if takes_batches else 1)


@pytest.mark.slow
def test_an_error_names_its_item_after_those_before_it_were_yielded(codec):
    files = list(codec.encode_many(scene(seed=seed) for seed in range(4)))
    container = Container.unpack(files[2])
    container.tiles[0][0] = container.tiles[0][0][:-9]  # the file's own checksum is right, so the batch fails
    for bad, message in ((files[2][:-3], "damaged"), (container.pack(), "does not decode"), ("a.rcc", "not str")):
        decoded = codec.decode_many([*files[:2], bad, files[3]])
        assert [apart(next(decoded), codec.decode(data)) <= 1 for data in files[:2]] == [True, True]
        with pytest.raises(rcc.RCCError, match=f"file 2 .*{message}"):
            next(decoded)
    encoded = codec.encode_many([scene(), None])
    assert next(encoded) == codec.encode(scene())
    with pytest.raises(rcc.RCCError, match=r"picture 1 .*NoneType"):
        next(encoded)


def test_a_remark_names_its_picture():
    with pytest.warns(Remark, match="picture 1: the model fails on a part"):
        list(rcc.ImageCodec.pretrained("compact-v1").encode_many([scene(), meshed(grainy(96, 64))], 8))


def test_what_the_iterator_gave_before_it_failed_is_not_lost(codec):
    def images():
        yield scene()
        raise KeyError("gone")

    files = codec.encode_many(images())
    assert next(files) == codec.encode(scene())
    with pytest.raises(KeyError):
        next(files)


def test_an_endless_stream_that_reuses_its_buffer_is_read_as_it_is_needed(codec, monkeypatch):
    monkeypatch.setattr(batching, "_MOST_ITEMS_AHEAD", 3)
    frame, numbers = np.zeros((64, 96, 3), np.uint8), count()

    def frames():
        for number in numbers:
            frame[:] = scene(seed=number)
            yield frame

    for number, image in enumerate(codec.decode_many(list(islice(codec.encode_many(frames()), 2)))):
        assert np.abs(np.asarray(image, float) - scene(seed=number)).mean() < 6
    assert next(numbers) == 3


def test_bad_arguments_are_refused_at_the_call(codec):
    for call, message in (
        (lambda: codec.encode_many([scene()], 13), "quality must be"),
        (lambda: codec.encode_many(scene()), "takes a list or an iterator of pictures"),
        (lambda: codec.encode_many(np.asarray(scene())), "has 4 axes"),
        (lambda: codec.decode_many(b"bytes"), "takes a list or an iterator of files"),
        (lambda: rcc.ImageCodec.pretrained(device="abacus"), "cannot use the device"),
    ):
        with pytest.raises(rcc.RCCError, match=message):
            call()
    assert list(codec.encode_many([])) == list(codec.decode_many([])) == []
    assert list(codec.encode_many(scene_tensor(batch=2))) == list(codec.encode_many([scene(64, 64), scene(64, 64, 1)]))


@pytest.mark.slow
def test_files_of_several_shipped_models_and_lossless_ones_decode_together(codec):
    files = [codec.encode(scene()), rcc.ImageCodec.pretrained("compact-v1").encode(scene())]
    files = [*files, codec.encode(scene(), lossless=True), *files]
    assert (
        max(apart(image, codec.decode(data)) for data, image in zip(files, codec.decode_many(files), strict=True)) <= 1
    )


@pytest.mark.slow
def test_a_batch_that_lacks_memory_is_halved(monkeypatch):
    def hook(module, inputs, output):
        if len(output) > 2:
            raise torch.OutOfMemoryError("CUDA out of memory")

    model = rcc.load_model("compact-v2")
    model.g_a.register_forward_hook(hook)
    codec = rcc.ImageCodec(watched(model))
    assert batches_of(lambda: list(codec.encode_many([scene()] * 4))) == [2, 2]


@pytest.mark.slow
def test_a_tensor_codec_calls_its_model_once():
    codec, x = rcc.TensorCodec(watched(watched(rcc.load_model("compact-v2")), "g_s")), scene_tensor(batch=3)
    assert batches_of(lambda: codec.decode(codec.encode(x))) == [3, 3]
    assert (codec.decode(codec.encode(x))["x_hat"] - x).abs().mean() < 0.03


def test_the_commands_code_a_folder_as_a_batch_around_its_bad_files(photos, tmp_path, monkeypatch):
    def noting(decoder, *given):
        BATCHES.append(len(given[1]))
        return synthesise(decoder, *given)

    synthesise = Synthesis.forward
    monkeypatch.setattr(Synthesis, "forward", noting)
    (photos / "0b.png").write_text("text")
    assert main(["compress", str(photos), "-o", str(tmp_path / "coded")]) == 1
    (tmp_path / "coded" / "1b.rcc").write_text("text")
    BATCHES.clear()
    assert main(["decompress", str(tmp_path / "coded"), "-o", str(tmp_path / "out")]) == 1
    assert BATCHES == [3]
    for number in range(3):
        assert np.abs(np.asarray(Image.open(tmp_path / "out" / f"{number}.png"), float) - scene(seed=number)).mean() < 6
