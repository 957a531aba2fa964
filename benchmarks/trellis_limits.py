"""The trellis coder at ten times a Kodak image, and on one input over many seeds.

python -m benchmarks.trellis_limits [PHOTOS | LATENTS.npz]
"""

import sys
import tracemalloc
from functools import partial

import numpy as np
import torch

import torch_rcc as rcc
from benchmarks.common import best_seconds
from benchmarks.latents import load_latents
from torch_rcc.coding.arithmetic.kernels import Floats

ELEMENTS, SEEDS = 4000, 4000


def scaling(channel: rcc.GaussianChannel, y: Floats, scales: Floats) -> None:
    once, tenfold = (
        partial(channel.compress, *(torch.from_numpy(np.tile(array, copies))[None] for array in (y, scales)))
        for copies in (1, 10)
    )
    short, long = best_seconds(once, tenfold, repeats=2)
    tracemalloc.start()
    tenfold()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(f"10 x the elements: {long / short:.1f} x the time, and at most {peak / (10 * len(y)):.0f} bytes per element")


def many_seeds(channel: rcc.GaussianChannel, y: Floats, scales: Floats) -> None:
    picked = np.random.default_rng(0).choice(len(y), ELEMENTS, replace=False)
    y_row, scale_row = torch.from_numpy(y[picked])[None], torch.from_numpy(scales[picked])[None]
    noise = torch.cat([channel.sender(seed).send(y_row, scale_row) - y_row for seed in range(SEEDS)])
    exact = torch.randn(noise.shape, generator=torch.Generator().manual_seed(0), dtype=noise.dtype)
    for name, values in (("trellis", noise), ("true Gaussian noise", exact)):
        standard = (values - values.mean(0)) / values.std(0)
        neighbours = (standard[:, 1:] * standard[:, :-1]).mean(0)
        print(
            f"{name}, worst of {ELEMENTS} elements over {SEEDS} seeds: mean {values.mean(0).abs().max():.3f}, "
            f"variance off by {(values.var(0) - 1).abs().max():.1%}, correlation {neighbours.abs().max():.3f}"
        )


def main(paths: list[str]) -> None:
    channel, latents = rcc.GaussianChannel(method="trellis"), [array.ravel() for array in load_latents(paths)[0]]
    scaling(channel, *latents)
    many_seeds(channel, *latents)


if __name__ == "__main__":
    main(sys.argv[1:])
