"""Size, faithfulness and speed of every Gaussian method, and the chart of size against time.

    python -m benchmarks.channels [LATENTS.npz ...]

Each file holds arrays ``y`` and ``scales``, in units of the noise. With none, latents are synthetic.
"""

import sys
from functools import partial
from typing import Any

import numpy as np
import torch
from compressai.entropy_models import GaussianConditional
from compressai.models.base import get_scale_table
from matplotlib.figure import Figure
from torch import Tensor

import torch_rcc as rcc
from benchmarks.common import FIGURES, best_seconds
from benchmarks.latents import faithfulness, kl_bits, load_latents
from torch_rcc.evaluation.report import png_bytes, table

SETTINGS: dict[str, dict[str, Any]] = {name: {"method": name} for name in ("dither", "orc", "hybrid")}
SETTINGS |= {f"trellis {effort}": {"method": "trellis", "effort": effort} for effort in range(1, 6)}


def measure(channel: rcc.GaussianChannel, y: Tensor, scales: Tensor, seed: int) -> tuple[Tensor, list[float]]:
    """Return the sample, then the bits and the seconds: ours and CompressAI's to encode, and to decode."""
    stock, unit = GaussianConditional(None), 12**-0.5  # the step at which rounding has the same noise power
    stock.update_scale_table(get_scale_table())
    stock_y, stock_scales = y * unit, scales * unit
    strings = channel.compress(y, scales, seed=seed)
    stock_strings = stock.compress(stock_y, stock.build_indexes(stock_scales))
    seconds = best_seconds(
        partial(channel.compress, y, scales, seed=seed),
        lambda: stock.compress(stock_y, stock.build_indexes(stock_scales)),
        partial(channel.decompress, strings, scales),
        lambda: stock.decompress(stock_strings, stock.build_indexes(stock_scales)),
        repeats=1,
    )
    return channel.decompress(strings, scales), [8 * len(strings[0]), *seconds]


def chart(points: dict[str, tuple[float, float]]) -> bytes:
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    axes.plot(*zip(*(point for name, point in points.items() if "trellis" in name), strict=True), "o-")
    for name, point in points.items():
        if "trellis" not in name:
            axes.plot(*point, "s")
        axes.annotate(name.removeprefix("trellis "), point, (0, 7), textcoords="offset points", ha="center", size=8)
    axes.axvline(1, color="grey", linestyle=":")
    axes.set_xscale("log")
    axes.set_xticks([0.5, 1, 2, 5, 10], ["0.5", "1", "2", "5", "10"])
    axes.set(xlabel="encoding time / CompressAI's rounding and rANS", ylabel="bits written / KL", ylim=(1, 2))
    axes.legend(["trellis, by effort"])
    axes.grid(alpha=0.3)
    return png_bytes(figure)


def main(paths: list[str]) -> None:
    latents = load_latents(paths)
    y, scales = (np.concatenate(column) for column in zip(*latents, strict=True))
    tensors = [[torch.from_numpy(array).float()[None] for array in pair] for pair in latents]
    rows, points = [], {}
    for name, settings in SETTINGS.items():
        channel = rcc.GaussianChannel(**settings)
        samples, costs = zip(*(measure(channel, *pair, seed) for seed, pair in enumerate(tensors)), strict=True)
        bits, encode, stock_encode, decode, stock_decode = np.sum(costs, axis=0)
        errors = faithfulness(y, scales, torch.cat(samples, dim=1)[0].double().numpy())
        points[name] = speed, size = encode / stock_encode, bits / kl_bits(y, scales)
        rows.append(
            [name, f"{size:.3f}", *(f"{e:+.3f}" for e in errors), f"{speed:.2f}", f"{decode / stock_decode:.2f}"]
        )
    print(table(["method", "bits / KL", "slope - 1", "variance - 1", "KS", "kurtosis", "encode", "decode"], rows))
    (FIGURES / "size-against-time.png").write_bytes(chart(points))


if __name__ == "__main__":
    main(sys.argv[1:])
