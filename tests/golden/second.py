"""What the golden files of version 2 hold. ``python -m tests.golden.second FOLDER`` writes a set of them.

A released set is never written again: it stands for the files that users have.
"""

import sys
from pathlib import Path

import numpy as np
import torch
from PIL import Image

import torch_rcc as rcc
from tests import idioms
from tests.golden import cases
from tests.helpers import never_lossless, scene, small_model
from torch_rcc.pictures.metadata import Metadata
from torch_rcc.pictures.picture import Picture
from torch_rcc.sampling.generator import uniforms

RELEASED = Path(__file__).parent / "v2"
MODELS = {
    "calibrated": (lambda: small_model("mbt2018-mean"), {}),
    "own-calibrated": (lambda: idioms.built(idioms.Strings), {"architecture": idioms.Strings}),
    "own-rgba": (
        lambda: idioms.built(idioms.Slices, planes=4),
        {"architecture": idioms.Slices, "options": {"planes": 4}},
    ),
}
SHIPPED = ("compact-v1", "compact-v2")
SIGNAL = {"cICP": bytes([9, 16, 0, 1]), "cLLI": bytes(range(8))}
METADATA = Metadata(b"II*\0\x08\0\0\0" + bytes(6), b"<x:xmpmeta/>", (300.0, 72.5))


def about_normal(seed, *shape):
    """Only exact arithmetic is used."""
    first, second, third = uniforms(seed, np.arange(3 * np.prod(shape))).reshape(3, 1, *shape)
    return torch.from_numpy(2 * (first + second + third) - 3)


def signals():
    """Return ``y``, its scales and the effort, for each way in which a pass can go."""
    normal, ones = about_normal(3, 8, 4000), torch.ones(1, 8, 4000, dtype=torch.float64)
    rows, sky = torch.arange(8.0, dtype=torch.float64)[:, None], torch.arange(32_000).view(8, 4000) > 11_111
    spike, lone = normal.index_fill(2, torch.tensor([7]), 60), torch.arange(4000) % 500 == 0
    return {
        **{f"mixed-{effort}": (*cases.inputs(), effort) for effort in range(1, 6)},
        "faint": (normal / 10, 0 * ones, 3),
        "outliers": (spike / 4, ones / 4, 3),
        "blocks": (normal * 1.125, ones * 1.125, 1),
        "shifted": (normal[..., :500] * 4, ones[..., :500] / 64, 3),
        "by-row": ((normal * (rows % 3))[..., :500], 0 * ones[..., :500], 3),
        "sky": ((normal * sky).flatten(1)[:, 10_000:13_000] * 2, 0 * ones.flatten(1)[:, :3000], 3),
        "polished": ((normal * (2.75 + rows / 8))[..., :1000], 3 * ones[..., :1000], 2),
        "short": (normal[..., :20] / 4, ones[..., :20] / 4, 3),
        "sparse": (normal * lone / 2, ones * lone / 2, 3),
        "silent": (0 * normal, 0 * ones, 3),
    }


def posteriors():
    """Return means and scales."""
    means, widths = about_normal(4, 200, 8), 1 + about_normal(5, 200, 8) / 4
    collapsed = torch.arange(8) % 2 == 0
    return {
        "wide": (means * 0.75, widths / 2),
        "narrow": (means, widths / 64),
        "collapsed": (means * ~collapsed, torch.where(collapsed, 1, widths / 8)),
        "scattered": cases.inputs(),
        "small": (means[:, :2], widths[:, :2] / 4),
    }


def newest_files():
    """Return the picture and the choices of each further file of compact-v2."""
    page = Image.new("RGB", (130, 100), "white")
    page.paste((10, 200, 30), (0, 64, 130, 100))
    page.paste(scene(40, 30))
    tagged = Picture(np.asarray(scene(24, 20)), "colour", signal=SIGNAL, metadata=METADATA)
    return {
        "flat": (page, {"quality": 1}),
        "blank": (Image.new("RGB", (1030, 4), (10, 200, 30)), {}),
        "finest": (scene(40, 30), {"quality": 12}),
        "tagged": (tagged, {"quality": 4.35, "metadata": True}),
        **{method: (scene(40, 30), {"method": method}) for method in ("dither", "orc", "hybrid")},
    }


def codec_of(name):
    if name in SHIPPED:
        return rcc.ImageCodec.pretrained(name)
    return rcc.ImageCodec.pretrained(RELEASED / f"{name}.safetensors", **MODELS[name][1])


def decode_all(folder):
    """Return some of the sample of every string, whose own checksum covers the rest, and the pixels of every file."""
    found = {}
    for name, (_, scales, _) in signals().items():
        found[f"{name}.string"] = rcc.GaussianChannel().decompress([(folder / f"{name}.string").read_bytes()], scales)
    for name, (means, _) in posteriors().items():
        string = (folder / f"posterior-{name}.string").read_bytes()
        found[f"posterior-{name}.string"] = rcc.PosteriorChannel().decompress(
            [string], means.shape[1:], dtype=means.dtype
        )
    found = {name: z.flatten()[:: z.numel() // 100 + 1].numpy() for name, z in found.items()}
    for name in (*SHIPPED, *MODELS):
        codec = codec_of(name)
        found |= {path.name: np.asarray(codec.decode(path.read_bytes())) for path in folder.glob(f"{name}.*rcc")}
    return found


@never_lossless()
def write(folder):
    """Write strings and files, and what they decode to on this machine."""
    folder.mkdir(exist_ok=True)
    for name, (y, scales, effort) in signals().items():
        channel = rcc.GaussianChannel(method="trellis", effort=effort)
        (folder / f"{name}.string").write_bytes(channel.compress(y, scales, seed=300)[0])
    for name, posterior in posteriors().items():
        (folder / f"posterior-{name}.string").write_bytes(rcc.PosteriorChannel("trellis").compress(*posterior)[0])
    picture = scene(70, 40)
    picture.putalpha(scene(70, 40, 1).convert("L").point(lambda level: level & 0xE0))
    for name in (*SHIPPED, *MODELS):
        if name in MODELS and not (RELEASED / f"{name}.safetensors").exists():
            model, photos = MODELS[name][0](), [scene(64, 64, seed) for seed in range(3)]
            model = rcc.calibrate(model, photos, steps=8) if "calibrated" in name else rcc.convert(model)
            rcc.save_model(model, RELEASED / f"{name}.safetensors", half=True)
        quality = 5.5 if "calibrated" in name else 8
        (folder / f"{name}.rcc").write_bytes(codec_of(name).encode(picture, quality, method="trellis"))
    codec = codec_of("compact-v2")
    for name, (picture, choices) in newest_files().items():
        (folder / f"compact-v2.{name}.rcc").write_bytes(codec.encode(picture, **choices))
    np.savez_compressed(folder / "decoded.npz", **decode_all(folder))


if __name__ == "__main__":
    write(Path(sys.argv[1]))
