"""Size and slope against the strength of a normal signal, for every method, and the trellis on posteriors.

python -m benchmarks.signals
"""

import time
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure

import torch_rcc as rcc
from benchmarks.common import FIGURES
from benchmarks.latents import kl_bits
from torch_rcc.coding.settings import METHODS
from torch_rcc.evaluation.plots import png_bytes
from torch_rcc.evaluation.report import table

SCALES = (0.05, 0.1, 0.2, 0.5, 1, 2, 5, 20)
KL_NATS = 5000  # of each signal; its slope then has a standard error of at most 0.01
POSTERIORS = ((-0.7, 0.3), (-1.5, 0.3), (-1.5, 0.5), (-3, 0.5), (-3, 0.8))  # the mean and the spread of the log scale


class Point(NamedTuple):
    size: float
    slope: float
    nanoseconds: float


def measure(method: str, scale: float, is_told: bool = True) -> Point:
    scales = torch.full((1, round(2 * KL_NATS / np.log1p(scale * scale))), scale, dtype=torch.float64)
    y = scales * torch.randn(scales.shape, generator=torch.Generator().manual_seed(0))
    channel, start = rcc.GaussianChannel(method=method), time.perf_counter()
    sender = channel.sender()
    z, string = sender.send(y, scales * is_told), sender.finish()[0]
    nanoseconds = 1e9 * (time.perf_counter() - start) / y.numel()
    return Point(
        8 * len(string) / kl_bits(y.numpy(), scales.numpy()), float((z * y).sum() / (y * y).sum()), nanoseconds
    )


def chart(curves: dict[str, list[Point]]) -> bytes:
    figure = Figure(figsize=(10, 4), layout="constrained")
    sizes, slopes = figure.subplots(1, 2, sharex=True)
    for name, points in curves.items():
        style = "o--" if "," in name else "o-"
        sizes.plot(SCALES, [point.size for point in points], style, label=name, markersize=4)
        slopes.plot(SCALES, [point.slope for point in points], style, markersize=4)
    sizes.set(xscale="log", yscale="log", ylabel="bits written / KL")
    sizes.set_yticks([1, 1.1, 1.5, 2, 3, 5, 10], ["1", "1.1", "1.5", "2", "3", "5", "10"])
    sizes.set_yticks([], minor=True)
    slopes.set(ylabel="slope of z on y", ylim=(0.9, 1.05))
    for axes in (sizes, slopes):
        axes.set_xticks(SCALES, map(str, SCALES))
        axes.set_xlabel("scale of the signal, in units of the noise")
        axes.grid(alpha=0.3)
    sizes.legend()
    return png_bytes(figure)


def posterior_row(middle: float, spread: float, is_half_collapsed: bool) -> list[str]:
    torch.manual_seed(0)
    scales = (middle + spread * torch.randn(1, 3125, 32, dtype=torch.float64)).exp().clamp_max(1)
    scales[..., :16] **= not is_half_collapsed
    means, channel = (1 - scales**2).sqrt() * torch.randn_like(scales), rcc.PosteriorChannel("trellis")
    start, strings = time.perf_counter(), channel.compress(means, scales)
    nanoseconds = 1e9 * (time.perf_counter() - start) / means.numel()
    noise = ((channel.decompress(strings, means.shape[1:], dtype=means.dtype) - means) / scales).flatten()
    worst = max(abs(float(fifth.square().mean()) - 1) for fifth in noise[scales.flatten().argsort()].chunk(5))
    name = f"{middle} +- {spread}" + ", half collapsed" * is_half_collapsed
    return [name, f"{8 * len(strings[0]) / channel(means, scales)[1].sum():.3f}", f"{worst:.3f}", f"{nanoseconds:.0f}"]


def main() -> None:
    torch.set_num_threads(1)
    measure("trellis", 0.5, is_told=False), measure("trellis", 5), posterior_row(-3, 0.8, True)  # load the kernels
    curves = {method: [measure(method, scale) for scale in SCALES] for method in METHODS}
    curves["trellis, scales of 0"] = [measure("trellis", scale, is_told=False) for scale in SCALES]
    (FIGURES / "signals.png").write_bytes(chart(curves))
    rows = [[name, *(f"{point.size:.3f} / {point.slope:.3f}" for point in points)] for name, points in curves.items()]
    rows.append(["trellis, ns per element", *(f"{point.nanoseconds:.0f}" for point in curves["trellis"])])
    print(table(["bits / KL, slope", *map(str, SCALES)], rows), end="\n\n")
    rows = [posterior_row(*law, False) for law in POSTERIORS] + [posterior_row(-1.5, 0.3, True)]
    print(table(["log scale", "bits / KL", "variance error", "ns per element"], rows))


if __name__ == "__main__":
    main()
