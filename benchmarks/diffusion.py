"""Files of a pretrained diffusion model on CIFAR-10, beside the KL, the paper's ideal, DiffC's coder and other codecs.

    python -m benchmarks.diffusion [--measure SHEET]

``SHEET`` is a picture that holds test pictures of 32 x 32 side by side. Measuring resumes, and takes about 25 seconds a
picture. Without it, the figures are drawn from the stored means.
"""

import argparse
import json
import math
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from PIL import Image
from torch import Tensor

import torch_rcc as rcc
from benchmarks.common import FIGURES
from torch_rcc.codecs.diffusion import schedule
from torch_rcc.codecs.diffusion.chain import Belief
from torch_rcc.codecs.diffusion.model import DiffusionModel
from torch_rcc.codecs.diffusion.pipelines import load_pipeline
from torch_rcc.evaluation.baselines import BASELINES
from torch_rcc.metrics.distortions import as_batch

MODEL, SIDE = "google/ddpm-cifar10-32", 32
FOLDER = FIGURES.parent.parent / "models" / "ddpm-cifar10"
# Ho, Jain & Abbeel (2020), table 4, over the whole test set: bits a dimension, and the RMSE.
PAPER = (0.01507, 30.80948), (0.02866, 24.43656), (0.05415, 18.47482), (0.11994, 12.02277), (1.77581, 0.95136)
LEVELS = schedule.levels_up_to(schedule.level_of_quality(12, is_latent=False), 0)
# Qualities at which a step ends anyway, so that all of a picture's files share their runs of the network.
QUALITIES = [(level - 170) / 16 for level in LEVELS[::-3][::-1] if level >= 186]
PREFIXES = 12, 20, 40, 80, 160, 320, 640
Curves = dict[str, list[list[float]]]  # the bytes and the RMSE of each point


class Remembering:
    """A denoiser that runs its network once for each input."""

    def __init__(self, network: Any) -> None:
        self.network, self.config, self.results = network, network.config, dict[bytes, Any]()

    def __call__(self, x_t: Tensor, t: Tensor) -> Any:
        key = x_t.numpy().tobytes()
        if key not in self.results:
            self.results[key] = self.network(x_t, t)
        return self.results[key]


def rmse(image: Any, original: Image.Image) -> float:
    return float(np.sqrt(np.mean((np.asarray(image, float) - np.asarray(original)) ** 2)))


def bare_steps(model: DiffusionModel, image: Image.Image, method: str) -> Iterator[tuple[float, int, float]]:
    """Yield the KL and the string so far, in bytes, and the RMSE. The KL is under the best scale for each step.

    ``orc`` cannot correct its prior, so it is given that scale for nothing.
    """
    channel = rcc.GaussianChannel(method=method, chunk_bits=12, extra_bits=3, effort=5)
    x, kl_bytes, sender = model.to_signal(as_batch(np.asarray(image))), 0.0, channel.sender()
    belief = Belief(model, torch.zeros_like(x))
    for level in LEVELS:
        y = belief.gain_to(level) * (x - belief.guess)
        power = float(y.square().mean())
        kl_bytes += y.numel() * math.log2(1 + power) / 16
        scales = torch.full_like(y, power**0.5) if method == "orc" else belief.prior_scales(level)
        belief = belief.observe(sender.send(y, scales), level)
        pixels = (255 * model.to_picture(belief.guess)[0]).round().permute(1, 2, 0)
        yield kl_bytes, len(sender.finish()[0]), rmse(pixels, image)


def curves_of(image: Image.Image, network: Any, scheduler: Any, compact: rcc.ImageCodec) -> Curves:
    denoiser = Remembering(network)
    codec, model = rcc.DiffusionCodec(denoiser, scheduler), DiffusionModel(denoiser, scheduler, None, None)
    coders = {
        "Our files": (partial(codec.encode, image), codec.decode, QUALITIES),
        "compact-v2": (partial(compact.encode, image), compact.decode, (1, 3, 5, 7, 9, 12)),
    }
    for each in (BASELINES["webp"], BASELINES["avif"]):
        coders[each.name] = partial(each.encode, image), each.decode, each.qualities
    curves: Curves = {}
    for name, (encode, decode, qualities) in coders.items():
        curves[name] = [[len(data), rmse(decode(data), image)] for data in map(encode, qualities)]
    curves["The KL of our steps"] = [[kl, error] for kl, _, error in bare_steps(model, image, "trellis")]
    curves["The same steps by orc"] = [[size, error] for _, size, error in bare_steps(model, image, "orc")]
    return curves


def measure(pictures: list[Image.Image]) -> None:
    FOLDER.mkdir(exist_ok=True)
    (network, scheduler, *_), compact, path = load_pipeline(MODEL), rcc.ImageCodec.pretrained(), FOLDER / "each.jsonl"
    path.touch()
    for image in pictures[len(path.read_text().splitlines()) :]:
        line = json.dumps(curves_of(image, network, scheduler, compact))
        with path.open("a") as file:
            print(line, file=file)
    rows = [json.loads(line) for line in path.read_text().splitlines()]
    means = {name: np.mean([row[name] for row in rows], axis=0).round(2).tolist() for name in rows[0]}
    (FOLDER / "curves.json").write_text(json.dumps(means) + "\n")
    path.unlink()
    codec = rcc.DiffusionCodec(network, scheduler)
    draw_prefixes(codec, pictures[7])
    for max_bytes in (84, 682):
        start = time.perf_counter()
        data = codec.encode(pictures[0], max_bytes=max_bytes)
        middle = time.perf_counter()
        codec.decode(data)
        print(f"{max_bytes} bytes: {middle - start:.1f} s to encode, {time.perf_counter() - middle:.1f} s to decode")


def draw_prefixes(codec: rcc.DiffusionCodec, image: Image.Image) -> None:
    data = codec.encode(image, max_bytes=PREFIXES[-1])
    figure, axes = plt.subplots(2, len(PREFIXES) + 1, figsize=(9, 2.6), layout="constrained")
    for row, is_sharp in zip(axes, (False, True), strict=True):
        pictures = [*(codec.decode(data[:size], partial=True, sharp=is_sharp) for size in PREFIXES), image]
        for cell, picture in zip(row, pictures, strict=True):
            cell.imshow(picture, interpolation="nearest")
            cell.set(xticks=[], yticks=[])
        row[0].set_ylabel("Sharp" if is_sharp else "Best guess")
    for cell, title in zip(axes[0], [*(f"{size} bytes" for size in PREFIXES), "Original"], strict=True):
        cell.set_title(title, fontsize=10)
    figure.savefig(FIGURES / "diffusion-prefixes.png", dpi=100)


def draw_curves() -> None:
    curves = json.loads((FOLDER / "curves.json").read_text())
    curves["Ho et al., ideal"] = [[bits * 3 * SIDE**2 / 8, error] for bits, error in PAPER]
    figure, axes = plt.subplots(figsize=(7, 4.5), layout="constrained")
    for name, points in curves.items():
        sizes, errors = np.array(points).T
        is_paper = name.startswith("Ho")
        axes.plot(sizes, errors, "k*" if is_paper else ".-", label=name)
        at = [np.exp(np.interp(-np.log(e), -np.log(errors), np.log(sizes), np.nan, np.nan)) for e in (12, 6, 3, 1.5)]
        if not is_paper:  # its table has no point between 12 and 1
            print(f"{name}: {np.round(at).tolist()} bytes at RMSEs of 12, 6, 3 and 1.5")
    axes.set(
        xscale="log", yscale="log", xlim=(15, 1500), ylim=(0.7, 30), xlabel="Bytes a picture", ylabel="RMSE (levels)"
    )
    for axis, ticks in ((axes.xaxis, (20, 50, 100, 200, 500, 1000)), (axes.yaxis, (1, 2, 5, 10, 20))):
        axis.set_ticks(ticks, map(str, ticks))
    axes.grid(which="both", alpha=0.3)
    axes.legend()
    figure.savefig(FIGURES / "diffusion.png", dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--measure", type=Path, metavar="SHEET")
    if path := parser.parse_args().measure:
        sheet = Image.open(path).convert("RGB")
        corners = [(left, top) for top in range(0, sheet.height, SIDE) for left in range(0, sheet.width, SIDE)]
        measure([sheet.crop((left, top, left + SIDE, top + SIDE)) for left, top in corners])
    draw_curves()


if __name__ == "__main__":
    main()
