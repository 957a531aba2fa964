"""Size, faithfulness and speed of every Gaussian method, and the chart of size against time.

    python -m benchmarks.channels [PHOTOS | LATENTS.npz ...]

``benchmarks.latents.load_latents`` says where the latents come from. Times are on one core.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import constriction
import numpy as np
import torch
from compressai.entropy_models import GaussianConditional
from compressai.models.base import get_scale_table
from matplotlib.figure import Figure
from torch import Tensor

import torch_rcc as rcc
from benchmarks.common import FIGURES, best_seconds
from benchmarks.latents import faithfulness, kl_bits, load_latents
from torch_rcc.evaluation.plots import png_bytes
from torch_rcc.evaluation.report import table

SETTINGS: dict[str, dict[str, Any]] = {name: {"method": name} for name in ("dither", "orc", "hybrid")}
SETTINGS |= {f"trellis {effort}": {"method": "trellis", "effort": effort} for effort in range(1, 6)}


def constriction_calls(y: Tensor, scales: Tensor) -> tuple[Callable[[], object], Callable[[], object]]:
    """Return an encoder and a decoder by rounding, ``QuantizedGaussian`` and ``AnsCoder``: the fastest peer."""
    reach = int(y.abs().max()) + 1
    law = constriction.stream.model.QuantizedGaussian(-reach, reach)

    def prior() -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(y.numel()), scales.flatten().clamp_min(0.11).double().numpy()

    def encode() -> np.ndarray:
        coder = constriction.stream.stack.AnsCoder()
        coder.encode_reverse(y.flatten().round().int().numpy(), law, *prior())
        return coder.get_compressed()

    words = encode()
    return encode, lambda: constriction.stream.stack.AnsCoder(words).decode(law, *prior())


def measure(channel: rcc.GaussianChannel, y: Tensor, scales: Tensor, seed: int) -> tuple[Tensor, list[float]]:
    """Return the sample, then the bits and the seconds: ours, CompressAI's and constriction's, each way."""
    stock, unit = GaussianConditional(None), 12**-0.5  # the step at which rounding has the same noise power
    stock.update_scale_table(get_scale_table())
    stock_y, stock_scales = y * unit, scales * unit
    strings = channel.compress(y, scales, seed=seed)
    stock_strings = stock.compress(stock_y, stock.build_indexes(stock_scales))
    peer_encode, peer_decode = constriction_calls(stock_y, stock_scales)
    seconds = best_seconds(
        partial(channel.compress, y, scales, seed=seed),
        lambda: stock.compress(stock_y, stock.build_indexes(stock_scales)),
        peer_encode,
        partial(channel.decompress, strings, scales),
        lambda: stock.decompress(stock_strings, stock.build_indexes(stock_scales)),
        peer_decode,
        repeats=2,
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
    axes.set_xticks([1, 2, 5, 10, 20], ["1", "2", "5", "10", "20"])
    axes.set(xlabel="encoding time / constriction's rounding coder", ylabel="bits written / KL", ylim=(1, None))
    axes.legend(["trellis, by effort"])
    axes.grid(alpha=0.3)
    return png_bytes(figure)


def main(paths: list[str]) -> None:
    torch.set_num_threads(1)
    latents = load_latents(paths)
    y, scales = (np.concatenate(column, axis=None) for column in zip(*latents, strict=True))
    tensors = [[torch.from_numpy(array).float()[None] for array in pair] for pair in latents]
    rows, points = [], {}
    for name, settings in SETTINGS.items():
        channel = rcc.GaussianChannel(**settings)
        samples, costs = zip(*(measure(channel, *pair, seed) for seed, pair in enumerate(tensors)), strict=True)
        bits, encode, stock_encode, peer_encode, decode, stock_decode, peer_decode = np.sum(costs, axis=0)
        errors = faithfulness(y, scales, torch.cat([z.flatten() for z in samples]).double().numpy())
        points[name] = speed, size = encode / peer_encode, bits / kl_bits(y, scales)
        times = (
            f"{encode / stock_encode:.2f} / {speed:.2f}",
            f"{decode / stock_decode:.2f} / {decode / peer_decode:.2f}",
        )
        rows.append([name, f"{size:.3f}", *(f"{error:+.3f}" for error in errors), *times])
    print(table(["method", "bits / KL", "slope - 1", "variance - 1", "KS", "kurtosis", "encode", "decode"], rows))
    (FIGURES / "size-against-time.png").write_bytes(chart(points))


if __name__ == "__main__":
    main(sys.argv[1:])
