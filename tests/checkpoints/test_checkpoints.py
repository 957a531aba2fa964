import pytest
import safetensors.torch
import torch

import torch_rcc as rcc
from tests.helpers import SMALL_COMPACT, scene, scene_tensor, small_model
from torch_rcc.checkpoints.descriptions import ModelDescription, description_of
from torch_rcc.codecs.fingerprint import fingerprint
from torch_rcc.plugin.stock import STOCK_CLASSES
from torch_rcc.zoo.shipped import FINGERPRINTS, WEIGHTS_FOLDER

pytestmark = pytest.mark.usefixtures("model_must_run")
MOST_BYTES = {"compact-v1": 10**7, "compact-v2": 15 * 10**6, "visual-v1": 15 * 10**6}
MOST_BYTES |= {"base-v1": 29 * 10**6, "visual-v2": 29 * 10**6}


@pytest.mark.slow
@pytest.mark.parametrize(("digest", "name"), FINGERPRINTS.items())
def test_shipped_weights_are_small_and_unchanged(digest, name):
    assert (WEIGHTS_FOLDER / f"{name}.safetensors").stat().st_size <= MOST_BYTES[name]
    assert fingerprint(rcc.load_model(name)).hex() == digest


@pytest.mark.slow
@pytest.mark.parametrize("architecture", STOCK_CLASSES)
def test_a_compressai_checkpoint_is_recognised(architecture, tmp_path):
    stock = small_model(architecture)
    wrapped = {f"module.{name}": value for name, value in stock.state_dict().items()}
    torch.save({"epoch": 3, "state_dict": wrapped, "loss": 0.5}, tmp_path / "checkpoint.pth.tar")
    model = rcc.load_model(tmp_path / "checkpoint.pth.tar", channel="uniform")
    assert (description_of(model).architecture, description_of(model).channel) == (architecture, "uniform")
    assert fingerprint(model) == fingerprint(rcc.convert(stock, "uniform"))


def test_a_compressai_checkpoint_can_still_round(tmp_path):
    torch.save(small_model("mbt2018-mean").state_dict(), tmp_path / "a.pth")
    codec = rcc.ImageCodec(rcc.load_model(tmp_path / "a.pth", channel="rounding"))
    assert codec.decode(codec.encode(scene())) == codec.estimate(scene()).image


def test_a_zoo_name_loads_through_torch_hub(tmp_path, monkeypatch):
    from compressai.zoo.image import model_urls

    stock, cached = small_model("mbt2018-mean"), tmp_path / "hub" / "checkpoints"
    cached.mkdir(parents=True)
    torch.save(stock.state_dict(), cached / model_urls["mbt2018-mean"]["mse"][3].rsplit("/", 1)[1])
    monkeypatch.setenv("TORCH_HOME", str(tmp_path))

    def offline(*_, **__):
        raise OSError("no network")

    monkeypatch.setattr(torch.hub, "download_url_to_file", offline)
    assert fingerprint(rcc.load_model("mbt2018-mean:3")) == fingerprint(rcc.convert(stock))
    with pytest.raises(rcc.RCCError, match="cannot download"):
        rcc.load_model("mbt2018-mean:4")
    with pytest.raises(rcc.RCCError, match="zoo has no mbt2018-mean of quality 9"):
        rcc.load_model("mbt2018-mean:9")


def test_a_channel_that_a_checkpoint_cannot_record_is_refused(tmp_path):
    model = rcc.convert(small_model("mbt2018-mean"))
    model.gaussian_conditional.channel.noise_scale = 0.5
    with pytest.raises(rcc.RCCError, match="set by hand"):
        rcc.save_model(model, tmp_path / "a")


def test_pickled_code_is_not_run(tmp_path):
    class Payload:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    torch.save({"state_dict": Payload()}, tmp_path / "a.pth")
    with pytest.raises(rcc.RCCError, match="pickled code is never run"):
        rcc.load_model(tmp_path / "a.pth")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "not a checkpoint"),
        (safetensors.torch.save({"a": torch.ones(9)})[:-9], "damaged"),
        (safetensors.torch.save({"a": torch.ones(1)}), "not the weights of"),
        (safetensors.torch.save({}, {"torch_rcc": '{"version": 2}'}), "version 2"),
        (safetensors.torch.save({}, {"torch_rcc": '{"version": 1, "architecture": "compact"}'}), "Missing key"),
    ],
    ids=["empty", "truncated", "foreign", "newer", "incomplete"],
)
def test_a_bad_checkpoint_is_named(tmp_path, data, message):
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(rcc.RCCError, match=message):
        rcc.load_model(tmp_path / "a")


@pytest.mark.slow
@pytest.mark.parametrize(
    "description",
    [
        ModelDescription("compact", SMALL_COMPACT, "gaussian", {"method": "trellis", "effort": 2}),
        ModelDescription("compact", SMALL_COMPACT, "uniform", sharpness=5.0),
        ModelDescription("compact", SMALL_COMPACT, "rounding"),
        ModelDescription("mbt2018-mean", {"N": 4, "M": 4}, "uniform", {"method": "dither"}, 2.0),
    ],
)
@torch.no_grad()
def test_a_saved_model_is_the_same_model(description, tmp_path):
    model, x = description.build().eval(), scene_tensor(batch=2)
    rcc.save_model(model, tmp_path / "a")
    loaded = rcc.load_model(tmp_path / "a")
    assert loaded.compress(x) == model.compress(x)
    torch.testing.assert_close(loaded.decompress(**model.compress(x))["x_hat"], model(x)["x_hat"].clamp(0, 1))


@torch.no_grad()
def test_the_compact_model_trains_on_what_it_codes():
    """Training predicts in float32 and coding in float64, by different convolutions."""
    context, levels, hyper = rcc.load_model("compact-v1").context, torch.tensor([3]), torch.randn(1, 2, 3, 32)
    single, double = (
        context(hyper.to(dtype), levels, lambda p: p.scales / 2) for dtype in (torch.float32, torch.float64)
    )
    torch.testing.assert_close(single.double(), double, rtol=1e-3, atol=1e-2)


@pytest.mark.slow
def test_the_compact_model_is_one_graph():
    model = ModelDescription("compact", SMALL_COMPACT).build()
    output = torch.compile(model, fullgraph=True, backend="eager")(scene_tensor(batch=2), torch.tensor([1, 8]))
    low, high = -output["likelihoods"]["y"].log2().sum(1)
    assert low < high


def test_the_shipped_model_codes_in_half_precision():
    codec = rcc.ImageCodec(rcc.load_model().half())
    difference = torch.tensor(list(codec.decode(codec.encode(scene())).tobytes())) - torch.tensor(
        list(scene().tobytes())
    )
    assert difference.float().std() < 9
