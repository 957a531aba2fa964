"""``Image.open`` and ``Image.save`` after ``register_pillow``."""

import io
import pickle

import numpy as np
import pytest
import torch
from PIL import Image, ImageOps
from torchvision.datasets import ImageFolder

import torch_rcc as rcc
from tests.helpers import ROOT, cosine_model, python, scene
from torch_rcc.codecs.image.container import Container


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    """Register for one test, since Pillow's tables belong to the whole process."""
    Image.init()
    for table in ("ID", "OPEN", "SAVE", "EXTENSION", "MIME", "DECODERS"):
        monkeypatch.setattr(Image, table, getattr(Image, table).copy())
    rcc.register_pillow()


def saved(image, **options):
    image.save(file := io.BytesIO(), "rcc", **options)
    return file.getvalue()


@pytest.mark.slow
@pytest.mark.parametrize("lossless", [False, True])
@pytest.mark.parametrize("mode", ["RGB", "RGBA", "L", "LA", "P"])
def test_saving_and_opening_are_encoding_and_decoding(mode, lossless, codec, tmp_path):
    image = (scene(9, 7) if lossless else scene()).convert(mode)
    if mode.endswith("A"):
        image.putalpha(scene(*image.size, 1).convert("L").point(lambda level: level & 0xC0))
    image.save(path := tmp_path / "a.RCC", lossless=lossless)
    assert path.read_bytes() == codec.encode(image, lossless=lossless)
    assert Container.unpack(path.read_bytes()).is_lossless == lossless
    expected = codec.decode(path.read_bytes())
    with Image.open(path) as opened:
        assert (opened.format, opened.size, opened.mode) == ("RCC", image.size, expected.mode)
        assert opened.tobytes() == pickle.loads(pickle.dumps(opened)).tobytes() == expected.tobytes()


@pytest.mark.slow
def test_the_options_reach_the_encoder():
    visual = rcc.ImageCodec.pretrained("visual-v1")
    data = saved(scene(), model="visual-v1", quality=7.5, seed=3, optimize=True)
    assert data == visual.encode(scene(), 7.5, seed=3)
    assert Image.open(io.BytesIO(data)).tobytes() == visual.decode(data).tobytes()
    assert 390 < len(saved(scene(), max_bytes=400)) <= 400


def test_metadata_is_written_only_when_it_is_asked_for():
    (exif := Image.Exif())[0x010F] = "a maker"
    scene(9, 7).save(source := io.BytesIO(), "png", exif=exif, dpi=(254, 254))
    for options, maker, dpi in (
        ({}, None, None),
        ({"exif": exif}, "a maker", None),
        ({"dpi": (72, 96)}, None, (72, 96)),
        ({"metadata": True}, "a maker", (254, 254)),
    ):
        opened = Image.open(io.BytesIO(saved(Image.open(source), lossless=True, **options)))
        assert (opened.getexif().get(0x010F), opened.info.get("dpi")) == (maker, dpi and pytest.approx(dpi))


def test_a_file_can_be_edited_and_saved_over_itself(tmp_path):
    scene(9, 7).save(path := tmp_path / "a.rcc", lossless=True)
    image = Image.open(path)
    image.putpixel((0, 0), (1, 2, 3))
    image.save(path, lossless=True)
    assert Image.open(path).tobytes() == bytes([1, 2, 3]) + scene(9, 7).tobytes()[3:]


def test_an_animation_gives_its_present_frame():
    scene(9, 7).save(file := io.BytesIO(), "png", save_all=True, append_images=[scene(9, 7, 1)])
    (animation := Image.open(file)).seek(1)
    assert Image.open(io.BytesIO(saved(animation, lossless=True))).tobytes() == scene(9, 7, 1).tobytes()


@pytest.mark.slow
def test_errors_are_of_the_kind_that_pillows_callers_catch(tmp_path):
    with pytest.raises(OSError, match="truncated"):
        Image.open(io.BytesIO(saved(scene())[:-9]))
    with pytest.raises(OSError, match="no shipped model wrote"):
        Image.open(io.BytesIO(rcc.ImageCodec(cosine_model()).encode(scene()))).load()
    for options, message in (({"quality": 90}, "from 1 to 12"), ({"model": "mine.pth"}, "use ImageCodec")):
        with pytest.raises(OSError, match=message):
            scene().save(tmp_path / "a.rcc", **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_data_loaders_workers_read_the_files(tmp_path):
    (tmp_path / "class").mkdir()
    scene().save(path := tmp_path / "class" / "a.rcc")
    photos = ImageFolder(tmp_path, np.array, is_valid_file=lambda name: True)
    ((batch, _),) = torch.utils.data.DataLoader(photos, num_workers=1, multiprocessing_context="fork", timeout=60)
    assert np.abs(batch[0].numpy().astype(int) - np.asarray(Image.open(path))).max() <= 1


def test_opening_a_file_for_its_size_does_not_import_torch():
    program = (
        "import sys, torch_rcc, PIL.Image as I; torch_rcc.register_pillow(); I.open(sys.argv[1]); print(*sys.modules)"
    )
    assert "torch" not in python("-c", program, ROOT / "tests/golden/v1/compact-v1.trellis.rcc").stdout.split()


EDITS = {
    "none": lambda image: image,
    "rotate": lambda image: image.rotate(-90, expand=True),
    "exif_transpose": ImageOps.exif_transpose,
    "in place": lambda image: ImageOps.exif_transpose(image, in_place=True) or image,
}


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("kind", ["jpeg", "tiff", "webp"])
@pytest.mark.parametrize("passes_exif", [False, True])
def test_a_picture_with_an_orientation_is_shown_as_when_it_is_saved_as_png(edit, kind, passes_exif):
    (exif := Image.Exif())[0x0112] = 6
    scene(9, 7).save(source := io.BytesIO(), kind, exif=exif)
    shown = []
    for target in ("png", "rcc"):
        options = {"exif": exif} if passes_exif and kind != "tiff" else {}
        EDITS[edit](Image.open(source)).save(file := io.BytesIO(), target, lossless=True, **options)
        shown.append(np.asarray(ImageOps.exif_transpose(Image.open(file))))
    assert np.array_equal(*shown)
