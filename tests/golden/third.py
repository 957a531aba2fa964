"""What the golden files of version 3 hold. ``python -m tests.golden.third FOLDER`` writes a set of them.

A released set is never written again: it stands for the files that users have.
"""

import sys
from pathlib import Path

import numpy as np
import torch

import torch_rcc as rcc
from tests import habits
from tests.helpers import never_lossless, scene, scene_tensor, small_model
from torch_rcc.channels.gated import gated_channels
from torch_rcc.pictures.metadata import Metadata
from torch_rcc.pictures.picture import Picture

RELEASED = Path(__file__).parent / "v3"


class Hierarchy(habits.Transforms):
    def __init__(self):
        super().__init__()
        self.top, self.bottom = rcc.PosteriorChannel("trellis"), rcc.GatedChannel(habits.WIDTH)
        self.resize = torch.nn.Upsample(None, 1, "bilinear")

    def forward(self, x):
        hyper = self.h_a(y := self.g_a(x))
        return self.resize(
            self.g_s(self.bottom(y, *self.prior(self.top(hyper / 4, torch.full_like(hyper, 0.1))[0]))[0])
        )


def variable_rate():
    model = rcc.convert(small_model("mbt2018"), "gated")
    for channel in gated_channels(model):
        channel.set_lambdas([0.002, 0.01, 0.05])
    return model


# The model, its class if that is not a known one, and the choices of its file.
MODELS = {
    "variable-rate": (variable_rate, None, {"quality": 2.5}),
    "forward-only": (Hierarchy, Hierarchy, {}),
    "record": (lambda: rcc.convert(habits.InNamedTuple(), "gated"), habits.InNamedTuple, {"arguments": {"level": 1}}),
    "map": (
        lambda: rcc.convert(habits.Coding(), "uniform"),
        habits.Coding,
        {"arguments": {"level": (torch.arange(40) > 20).expand(1, 1, 24, 40).float()}},
    ),
}


def cut_out():
    """A photo with soft alpha, text and a record of IPTC."""
    alpha = np.clip(12 * (np.arange(96) - 20), 0, 255).astype(np.uint8)[None].repeat(64, 0)
    records = ("tEXt", b"Title\0A scene"), ("IPTC", b"\x1c\2\x78\0\1a")
    return Picture(np.asarray(scene()), alpha=alpha, metadata=Metadata(records=records))


# The files of a shipped model: the picture, and the choices.
PICTURES = {
    "lossless.rcc": (lambda: scene(12, 8).convert("LA"), {"lossless": True}),
    "lossless-alpha.rcc": (lambda: cut_out().to_image().crop((14, 0, 30, 8)), {"lossless": True}),
    "alpha-and-records.rcc": (cut_out, {"metadata": True}),
    "visual-v1.rcc": (scene, {}),
}


def codec_of(name):
    return rcc.ImageCodec.pretrained(RELEASED / f"{name}.safetensors", architecture=MODELS[name][1])


def decode_all(folder):
    """Return the pixels of every file."""
    codecs = {f"{name}.rcc": codec_of(name) for name in MODELS} | dict.fromkeys(PICTURES, rcc.ImageCodec.pretrained())
    return {name: np.asarray(codec.decode((folder / name).read_bytes())) for name, codec in codecs.items()}


def write(folder):
    """Write a set, as encoded on this machine."""
    folder.mkdir(exist_ok=True)
    for name, (build, _, choices) in MODELS.items():
        if not (RELEASED / f"{name}.safetensors").exists():
            (model := build()).train()(scene_tensor())
            for parameter in (each for channel in gated_channels(model) for each in channel.parameters()):
                parameter.data.normal_(0, 1e-3)
            rcc.save_model(model, RELEASED / f"{name}.safetensors", half=True)
        with never_lossless():
            (folder / f"{name}.rcc").write_bytes(codec_of(name).encode(scene(40, 24), **choices))
    for name, (picture, choices) in PICTURES.items():
        codec = rcc.ImageCodec.pretrained("visual-v1" if name == "visual-v1.rcc" else "compact-v2")
        (folder / name).write_bytes(codec.encode(picture(), **choices))
    np.savez_compressed(folder / "decoded.npz", **decode_all(folder))


if __name__ == "__main__":
    write(Path(sys.argv[1]))
