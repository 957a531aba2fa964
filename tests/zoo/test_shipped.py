"""The models in the package: which is the default, and what they promise of pictures."""

import numpy as np
import pytest
from PIL import Image, ImageDraw

import torch_rcc as rcc
from tests.helpers import ROOT, scene, shared_data
from torch_rcc.adapter import ModelAdapter
from torch_rcc.checkpoints import loading
from torch_rcc.cli import main
from torch_rcc.codecs.fingerprint import fingerprint
from torch_rcc.codecs.image.container import Container
from torch_rcc.codecs.loading import codec_for
from torch_rcc.metrics.ssimulacra2 import figure as ssimulacra2
from torch_rcc.pictures.difference import psnr_db
from torch_rcc.training.recipe import Recipe
from torch_rcc.training.start import starting_model
from torch_rcc.zoo.shipped import FINGERPRINTS, WEIGHTS_FOLDER


def coded(codec, image, quality):
    """Return the pixels as the model decodes them, with a check that they were not stored instead."""
    data = codec.encode(image, quality)
    assert "pixels" not in Container.unpack(data).extras
    return np.asarray(codec.decode(data))


def luma(pixels):
    return np.asarray(Image.fromarray(np.asarray(pixels)).convert("L"))[..., None]


def test_files_are_written_by_the_default_model_and_raw_strings_by_the_first(codec):
    assert FINGERPRINTS[Container.unpack(codec.encode(scene())).fingerprint.hex()] == "compact-v2"
    assert FINGERPRINTS[fingerprint(rcc.load_model()).hex()] == "compact-v1"


@pytest.mark.parametrize("name", FINGERPRINTS.values())
def test_every_model_has_its_card_beside_it(name):
    card = (WEIGHTS_FOLDER / f"{name}.md").read_text()
    assert all(part in card for part in (f"# {name}", "## Limits", "CC BY-SA"))


@pytest.mark.slow
@pytest.mark.parametrize("writer", FINGERPRINTS.values())
def test_every_shipped_codec_and_the_command_line_open_every_shipped_models_files(writer, tmp_path):
    own = rcc.ImageCodec.pretrained(writer)
    (tmp_path / "a.rcc").write_bytes(data := own.encode(scene()))
    assert main(["decompress", str(tmp_path / "a.rcc"), "-o", str(tmp_path / "a.png")]) == 0
    found = [rcc.ImageCodec.pretrained(reader).decode(data) for reader in FINGERPRINTS.values()]
    assert {image.tobytes() for image in (*found, Image.open(tmp_path / "a.png"))} == {own.decode(data).tobytes()}


def test_the_default_codec_opens_a_file_of_the_first_release(codec):
    folder = ROOT / "tests" / "golden" / "v1"
    found = np.asarray(codec.decode((folder / "compact-v1.trellis.rcc").read_bytes()), int)
    assert np.abs(found - np.load(folder / "decoded.npz")["compact-v1.trellis.rcc"]).max() <= 1


@pytest.mark.slow
@pytest.mark.parametrize("name", FINGERPRINTS.values())
def test_a_shipped_model_has_nothing_to_calibrate(name, photos):
    with pytest.raises(rcc.RCCError, match="built on a channel layer already"):
        rcc.calibrate(rcc.load_model(name), photos)


def test_the_weights_fit_in_a_wheel_that_pypi_takes():
    assert 80e6 < sum(path.stat().st_size for path in WEIGHTS_FOLDER.iterdir()) < 95e6


@pytest.mark.slow
@pytest.mark.parametrize("name", ["base-v1", "visual-v2"])
def test_a_file_loads_only_its_own_model_wherever_it_is_opened(name, tmp_path, monkeypatch, capsys):
    rcc.register_pillow()
    scene(96, 64).save(path := tmp_path / "a.rcc", model=name, quality=5)
    read, opened = loading._read, []
    monkeypatch.setattr(loading, "_read", lambda path: opened.append(path.stem) or read(path))
    codec_for.cache_clear()
    assert main(["info", str(path)]) == 0 and name in capsys.readouterr().out
    assert main(["decompress", str(path), "-o", str(tmp_path / "a.png")]) == 0
    assert 30 < psnr_db(np.asarray(Image.open(path)), np.asarray(scene(96, 64))) < 50
    assert opened == [name, name]


def test_training_starts_from_a_larger_model_with_its_sizes():
    model, recipe = starting_model(Recipe.load(ROOT / "models" / "compact-v2"), "base-v1")
    assert recipe.options["width"] == 256 and model.corrects_patterns
    assert FINGERPRINTS[fingerprint(model).hex()] == "base-v1"


@pytest.mark.slow
@pytest.mark.parametrize("names", [("visual-v1", "compact-v2"), ("visual-v2", "base-v1")], ids=lambda names: names[0])
def test_a_visual_model_scores_higher_by_its_own_metric_at_equal_size(names):
    (visual, codec), image = map(rcc.ImageCodec.pretrained, names), scene(256, 256)
    size = len(data := codec.encode(image, 6))
    decoded = visual.decode(visual.encode(image, max_bytes=size)), codec.decode(data)
    ours, default = (ssimulacra2(np.asarray(image), np.asarray(each)) for each in decoded)
    assert ModelAdapter(visual.model).metric() == "ssimulacra2"
    assert ours > default


def test_the_first_model_keeps_to_its_whole_qualities():
    first = rcc.ImageCodec.pretrained("compact-v1")
    for quality in (2.5, 9):
        with pytest.raises(rcc.RCCError, match="quality"):
            first.encode(scene(), quality)


@pytest.mark.slow
@pytest.mark.parametrize("quality", [1, 4, 12])
@pytest.mark.parametrize("ground", [0, 255])
def test_white_and_black_around_a_picture_come_back(codec, ground, quality):
    page = Image.new("RGB", (200, 150), (ground,) * 3)
    page.paste(scene(60, 45), (70, 50))
    errors = np.abs(coded(codec, page, quality).astype(int) - ground)
    errors[50 - 16 : 95 + 16, 70 - 16 : 130 + 16] = 0
    assert errors.max() <= 1


@pytest.mark.parametrize("ink", [(0, 255, 0), (255, 0, 255)])
def test_coloured_text_stays_crisp(codec, ink):
    page = Image.fromarray(np.asarray(scene(192, 96)) // 8)
    for line in range(6):
        ImageDraw.Draw(page).text((4, 15 * line), "the quick brown fox 0123456789", ink, font_size=12)
    assert psnr_db(luma(page), luma(coded(codec, page, 8))) > 33


def test_the_sample_of_green_text_is_crisp(codec):
    page = Image.open(shared_data("awkward") / "green-text.png").convert("RGB")
    assert psnr_db(luma(page), luma(codec.estimate(page, 8).image)) > 35


def test_single_pixel_stars_survive(codec):
    random = np.random.default_rng(0)
    sky = random.integers(8, 16, (96, 96, 3), np.uint8)
    places = tuple(random.integers(96, size=(2, 40)))
    sky[places] = random.integers(100, 256, (40, 1))
    assert np.abs(coded(codec, Image.fromarray(sky), 10)[places].astype(int) - sky[places]).max() < 20
