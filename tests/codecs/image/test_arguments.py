"""Variable-rate models, whose methods take more than the picture."""

import json
from collections import defaultdict
from http import HTTPStatus

import numpy as np
import pytest
import torch
from PIL import Image
from torchvision.transforms.functional import to_tensor

import torch_rcc as rcc
from tests import habits
from tests.habits import RIGHT_DB, NeedsLevel, combined, received_db
from tests.helpers import grainy
from torch_rcc.cli import main
from torch_rcc.codecs.image.container import Container

pytestmark = pytest.mark.usefixtures("model_must_run")
NAMED = ["--architecture", "tests.habits:NeedsLevel", "--channel", "gated"]


class Mapped(habits.Coding):
    """Its decoder needs the map of levels too."""

    def compress(self, x, level):
        return super().compress(x, level)


class MappedForward(habits.OnlyForward):
    def forward(self, x, weights=None, level=None):
        factor = 1 if level is None else 2**level
        output = super().forward(x * factor * (1 if weights is None else weights))
        return output | {"x_hat": output["x_hat"] / factor}


def test_a_model_that_lacks_its_arguments_is_told_which():
    with pytest.raises(rcc.RCCError, match=r"needs the argument level; .*arguments=\{\"level\": 1\}"):
        rcc.convert(NeedsLevel(), "gated")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [({"levle": 1}, "no argument 'levle'; it takes level"), ({"level": print}, "level is a builtin"), ([1], "a dict")],
)
def test_a_wrong_argument_is_named(arguments, cause):
    with pytest.raises(rcc.RCCError, match=cause):
        rcc.convert(NeedsLevel(), "gated", arguments=arguments)


def test_a_model_that_takes_no_arguments_refuses_them(codec):
    for each in (codec, rcc.ImageCodec(rcc.convert(habits.OnlyForward(), "gated"))):
        with pytest.raises(rcc.RCCError, match="has no argument 'level'"):
            each.encode(grainy(), arguments={"level": 1})


@pytest.mark.slow
def test_the_files_arguments_count_and_not_the_receivers():
    plain, coarse = (rcc.convert(combined(habits.Coding), "uniform", arguments=each) for each in (None, {"level": -2}))
    assert RIGHT_DB < received_db(plain, receiver=coarse) < RIGHT_DB + 6
    assert RIGHT_DB - 12 < received_db(coarse, receiver=plain) < RIGHT_DB - 6
    assert RIGHT_DB - 6 < received_db(coarse, receiver=plain, arguments={"level": np.float32(-1)}) < RIGHT_DB


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Mapped, MappedForward], ids=lambda kind: kind.__name__)
def test_a_map_follows_the_picture_over_tiles_and_is_stored_for_a_decoder_that_needs_it(kind):
    model, image = (
        rcc.convert(combined(kind), "uniform", arguments={"level": torch.zeros(1, 1, 8, 8)}),
        grainy(1100, 60),
    )
    levels, codec = -2.0 * (torch.arange(1100) < 800).expand(1, 1, 60, -1), rcc.ImageCodec(model)
    errors = (
        np.asarray(codec.decode(codec.encode(image, arguments={"level": levels})), float) - np.asarray(image)
    ) ** 2
    assert errors[:, 800:].mean() < errors[:, :800].mean() / 10 < 40
    with pytest.raises(rcc.RCCError, match=r"level has shape \(1, 1, 60, 1100\); a map must be"):
        codec.encode(grainy(), arguments={"level": levels})


@pytest.mark.slow
def test_a_tensor_that_only_the_encoder_needs_is_not_stored():
    codec, weights = (
        rcc.ImageCodec(rcc.convert(combined(MappedForward), "uniform")),
        1 + torch.rand(1, 1, 61, 125) / 1e4,
    )
    data = codec.encode(grainy(), arguments={"weights": weights})
    assert len(data) < len(codec.encode(grainy())) + 60
    assert np.abs(np.asarray(codec.decode(data), int) - np.asarray(grainy())).mean() < 5


@pytest.mark.slow
def test_arguments_are_saved_with_the_model(tmp_path):
    rcc.save_model(rcc.convert(NeedsLevel(), "gated", arguments={"level": -2}), tmp_path / "model")
    assert RIGHT_DB - 12 < received_db(rcc.load_model(tmp_path / "model", architecture=NeedsLevel)) < RIGHT_DB - 6


@pytest.mark.slow
def test_the_commands_take_arguments_and_decompress_needs_none(grainy_photos, tmp_path, capsys):
    photos = grainy_photos
    weights, coded, decoded = (str(tmp_path / name) for name in ("model.pth", "a.rcc", "a.png"))
    torch.save(combined(NeedsLevel).state_dict(), weights)
    line = ["compress", str(photos / "0.png"), "-o", coded, "--model", weights, *NAMED]
    assert main(line) == 1
    assert """--arguments '{"level": 1}'""" in capsys.readouterr().err
    assert main([*line, "--arguments", '{"level": -1}']) == 0
    assert Container.unpack((tmp_path / "a.rcc").read_bytes()).arguments == {"level": -1}
    assert main(["decompress", coded, "-o", decoded, "--model", weights, *NAMED]) == 0
    assert 6 < np.abs(np.asarray(Image.open(decoded), int) - np.asarray(grainy())).mean() < 8

    results, points = tmp_path / "results", json.dumps([{"level": level} for level in (-2, -1, 0)])
    assert (
        main(
            ["eval", str(photos), "-o", str(results), "--model", weights, *NAMED, "--arguments", points, "--baselines"]
        )
        == 0
    )
    (curve,) = results.glob("*.json")
    assert np.diff(json.loads(curve.read_text())["results"]["psnr-rgb"]) == pytest.approx([6, 6], abs=0.7)

    tuned = str(tmp_path / "tuned")
    assert (
        main(
            ["calibrate", weights, str(photos), "-o", tuned, *NAMED[:2], "--steps", "1", "--arguments", '{"level": -1}']
        )
        == 0
    )
    assert Container.unpack(rcc.ImageCodec.pretrained(tuned, architecture=NeedsLevel).encode(grainy())).arguments == {
        "level": -1
    }


class Notes(habits.OnlyForward):
    seen = None

    def forward(self, x, note=None):
        Notes.seen = note
        return super().forward(x)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [rcc.ImageCodec, rcc.TensorCodec], ids=lambda kind: kind.__name__)
def test_arguments_reach_the_decoder_as_they_were_given(kind):
    codec = kind(rcc.convert(Notes(), "uniform"))
    for note in ({0: 4, (1, 2): [None, True]}, (1, 2.5), [{"a": (1,)}], float("inf"), 10**30, [torch.ones(2), "b"]):
        data = codec.encode(to_tensor(grainy(64, 64))[None], arguments={"note": note})
        Notes.seen = None
        codec.decode(data)
        assert repr(Notes.seen) == repr(note)


@pytest.mark.parametrize(
    "note",
    [{1, 2}, [range(3)], defaultdict(int), HTTPStatus.OK, np.array(["a"]), np.array([None]), np.zeros(2, np.uint32)],
    ids=repr,
)
def test_an_argument_that_would_change_on_its_way_is_refused(note):
    with pytest.raises(rcc.RCCError, match="the argument note"):
        rcc.convert(Notes(), "uniform", arguments={"note": note})


def test_an_array_of_any_strides_and_byte_order_becomes_a_tensor():
    rcc.convert(Notes(), "uniform", arguments={"note": np.arange(3, dtype=">f4")[::-1]})
    assert Notes.seen.tolist() == [2, 1, 0]
