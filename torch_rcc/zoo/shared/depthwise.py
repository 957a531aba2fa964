"""A 3 x 3 convolution of each channel on its own, in float64 on the CPU, where torch's is very slow."""

import numpy as np
import torch
from torch import Tensor

from torch_rcc.coding.arithmetic.kernels import Floats, kernel
from torch_rcc.coding.arithmetic.threads import run_in_parallel

_ROWS_AT_ONCE = 8


@kernel
def _convolve_rows(x: Floats, taps: Floats, bias: Floats, total: Floats, first: int, last: int) -> None:
    height, width, channels = x.shape
    outside = np.zeros(channels)
    for row in range(first, last):
        for column in range(width):
            sums = total[row, column]
            for channel in range(channels):
                sums[channel] = bias[channel]
            for tap, source in enumerate(range(row - 1, row + 2)):
                if 0 <= source < height:
                    left = x[source, column - 1] if column else outside
                    right = x[source, column + 1] if column + 1 < width else outside
                    middle, a, b, c = x[source, column], taps[tap, 0], taps[tap, 1], taps[tap, 2]
                    for channel in range(channels):
                        sums[channel] += (
                            left[channel] * a[channel] + middle[channel] * b[channel] + right[channel] * c[channel]
                        )


def convolved(x: Tensor, taps: Tensor, bias: Tensor) -> Tensor:
    """Convolve ``x``, ``(batch, height, width, channels)``, with ``taps``, ``(3, 3, channels)``, without gradient."""
    values, weights, offsets = (each.detach().contiguous().numpy() for each in (x, taps, bias))
    total, height = np.empty_like(values), x.shape[1]

    def work(task: tuple[int, int]) -> None:
        item, first = task
        _convolve_rows(values[item], weights, offsets, total[item], first, min(first + _ROWS_AT_ONCE, height))

    run_in_parallel(work, [(item, first) for item in range(len(x)) for first in range(0, height, _ROWS_AT_ONCE)])
    return torch.from_numpy(total)
