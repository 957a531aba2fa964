"""What the golden files hold. ``python -m tests.golden.cases FOLDER`` writes a set of them.

A released set is never written again: it stands for the files that users have.
"""

import sys
from pathlib import Path

import numpy as np
import torch
from PIL import Image

import torch_rcc as rcc
from tests.helpers import METHODS, never_lossless, scene, small_model
from torch_rcc.sampling.generator import uniforms

RELEASED = Path(__file__).parent / "v1"
CONVERTED = ("bmshj2018-factorized", "bmshj2018-hyperprior", "mbt2018", "cheng2020-anchor-checkerboard")
CHANNELS = {
    **{f"gaussian-{method}": rcc.GaussianChannel(0.5, method) for method in METHODS},
    **{f"gaussian-trellis-{effort}": rcc.GaussianChannel(method="trellis", effort=effort) for effort in (1, 2, 4, 5)},
    "uniform-dither": rcc.UniformChannel(),
    "uniform-orc": rcc.UniformChannel("orc"),
    "uniform-soft": rcc.UniformChannel(sharpness=3),
    "posterior-orc": rcc.PosteriorChannel(),
    "posterior-hybrid": rcc.PosteriorChannel("hybrid", max_scale=600.0),
}


def inputs():
    """Return ``y`` and scales from 1/1000 to 500, with outliers. Only exact arithmetic is used."""
    first, second, third = uniforms(1, np.arange(3 * 600)).reshape(3, 1, -1)
    scales = np.ldexp(1 + first, (second * 19).astype(np.int32) - 10)
    y = scales * (third - 0.5) * 3.5
    y[0, ::200] = [40, -1000, 6]
    return torch.from_numpy(y), torch.from_numpy(scales)


def long_inputs():
    """Enough elements for several runs of ``dither`` and several blocks of ``trellis``, with heavy tails."""
    first, second = uniforms(2, np.arange(2 * 70_000)).reshape(2, 1, -1)
    y = (first - 0.5) * second * second * 1.5
    return torch.from_numpy(y), torch.full(y.shape, 0.125, dtype=torch.float64)


def decode_string(name, string):
    if name.startswith("long"):  # a sample of the elements; the string's own checksum covers the rest
        return rcc.GaussianChannel().decompress([string], long_inputs()[1])[:, ::100]
    scales = inputs()[1]
    if name.startswith("posterior"):
        return CHANNELS[name].decompress([string], scales.shape[1:], dtype=torch.float64)
    return CHANNELS[name].decompress([string], scales)


def codec_of(name):
    return rcc.ImageCodec.pretrained(RELEASED / f"{name}.safetensors" if name in CONVERTED else name)


def decode_all(folder):
    """Return the sample of every string and the pixels of every file in ``folder``."""
    found = {path.name: decode_string(path.stem, path.read_bytes()).numpy() for path in folder.glob("*.string")}
    for name in ("compact-v1", *CONVERTED):
        codec = codec_of(name)
        found |= {path.name: np.asarray(codec.decode(path.read_bytes())) for path in folder.glob(f"{name}.*.rcc")}
    return found


@never_lossless()
def write(folder):
    """Write strings and files, and what they decode to on this machine."""
    folder.mkdir(exist_ok=True)
    for name, channel in CHANNELS.items():
        (folder / f"{name}.string").write_bytes(channel.compress(*inputs(), seed=300)[0])
    for method in METHODS:
        (folder / f"long-{method}.string").write_bytes(rcc.GaussianChannel(method=method).compress(*long_inputs())[0])
    for name in ("compact-v1", *CONVERTED):
        if name in CONVERTED and not (RELEASED / f"{name}.safetensors").exists():
            rcc.save_model(rcc.convert(small_model(name)), RELEASED / f"{name}.safetensors", half=True)
        codec = codec_of(name)
        for method in METHODS:
            (folder / f"{name}.{method}.rcc").write_bytes(codec.encode(scene(70, 40), 8, method=method))
    tiled = Image.merge("LA", [scene(1030, 6, seed).getchannel(0).point(lambda v: v & 0xE0) for seed in (0, 1)])
    tiled.info["gamma"] = 1.0
    (folder / "compact-v1.tiled.rcc").write_bytes(codec_of("compact-v1").encode(tiled, 2, seed=5))
    icon = Image.frombytes("RGB", (5, 4), (bytes([255, 0, 0, 0, 255, 0]) * 10))
    (folder / "compact-v1.stored.rcc").write_bytes(codec_of("compact-v1").encode(icon))
    np.savez_compressed(folder / "decoded.npz", **decode_all(folder))


if __name__ == "__main__":
    write(Path(sys.argv[1]))
