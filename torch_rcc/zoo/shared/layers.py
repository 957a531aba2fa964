"""Building blocks on tensors of shape ``(batch, height, width, channels)``.

Weights follow the dtype and device of the input. That is how the entropy model runs in float64 while
coding, and in bfloat16 while training.
"""

import math
from itertools import product

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_rcc.channels.tensors import can_check_cheaply
from torch_rcc.coding.arithmetic.kernels import Floats, kernel
from torch_rcc.coding.arithmetic.threads import run_in_parallel
from torch_rcc.support.devices import cast_like
from torch_rcc.zoo.shared.channels_last import is_compiled_for_training, opaque_convolution

_ROWS_AT_ONCE = 8
_FEWEST_OPAQUE_CHANNELS = 64  # below this, transposing costs little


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


def _convolved(x: Tensor, taps: Tensor, bias: Tensor) -> Tensor:
    """Convolve each channel of ``x`` with its 3 x 3 ``taps``, in float64 on the CPU, where torch is very slow."""
    values, weights, offsets = (each.detach().contiguous().numpy() for each in (x, taps, bias.clone()))
    total, height = np.empty_like(values), x.shape[1]

    def work(task: tuple[int, int]) -> None:
        item, first = task
        _convolve_rows(values[item], weights, offsets, total[item], first, min(first + _ROWS_AT_ONCE, height))

    run_in_parallel(work, [(item, first) for item in range(len(x)) for first in range(0, height, _ROWS_AT_ONCE)])
    return torch.from_numpy(total)


_HAS_WIDE_CONVOLUTIONS = torch.backends.mkldnn.is_available() and torch.backends.cpu.get_cpu_capability() == "AVX512"
_FEWEST_CONVOLVED = 1 << 15  # values; torch has a slow path for less
_REACHED = slice(1, None), slice(None), slice(None, -1)  # the outputs of each row or column of 3 x 3 taps


def linear(x: Tensor, matrix: Tensor, bias: Tensor | None = None) -> Tensor:
    """Apply ``F.linear``. While coding, large products go to oneDNN, which on AMD's AVX-512 is twice as fast as MKL."""
    is_coding = not torch.is_grad_enabled() and can_check_cheaply(x) and not torch.jit.is_tracing()
    if not (_HAS_WIDE_CONVOLUTIONS and is_coding and x.dtype == torch.float32 and x.numel() >= _FEWEST_CONVOLVED):
        return F.linear(x, matrix, bias)
    image = x.reshape(1, -1, *x.shape[-2:]).permute(0, 3, 1, 2)
    # Dilating one tap changes nothing, but makes torch choose oneDNN on one thread too, so all give the same bits.
    return F.conv2d(image, matrix[:, :, None, None], bias, dilation=2).permute(0, 2, 3, 1).reshape(*x.shape[:-1], -1)


class Conv(nn.Module):
    """A convolution whose weights are one ``matrix``, as the Muon optimiser needs."""

    def __init__(self, inputs: int, outputs: int, size: int = 1, stride: int = 1, gain: float = 1.0) -> None:
        super().__init__()
        self.size, self.stride = size, stride
        fan_in = size * size * inputs
        self.matrix = nn.Parameter(torch.randn(outputs, fan_in) * gain / math.sqrt(fan_in))
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, x: Tensor) -> Tensor:
        matrix, bias = cast_like(self.matrix, x), cast_like(self.bias, x)
        if self.size == 1:
            return linear(x, matrix, bias)
        weight = matrix.view(len(bias), self.size, self.size, -1).permute(0, 3, 1, 2)
        if self.size in (3, 4) and len(bias) >= _FEWEST_OPAQUE_CHANNELS and is_compiled_for_training(x):
            return opaque_convolution(x, weight, bias, self.stride, groups=1)
        return F.conv2d(x.permute(0, 3, 1, 2), weight, bias, self.stride, (self.size - 1) // 2).permute(0, 2, 3, 1)


class Depthwise(nn.Module):
    """A 3x3 convolution of each channel on its own."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        weight = (torch.rand(channels, 1, 3, 3) * 2 - 1) / 3
        weight[:, :, 1, 1] += 0.5
        self.weight = nn.Parameter(weight)
        self.bias = nn.Parameter(torch.zeros(channels))

    def forward(self, x: Tensor) -> Tensor:
        weight, bias = cast_like(self.weight, x), cast_like(self.bias, x)
        if is_compiled_for_training(x):
            return opaque_convolution(x, weight, bias, stride=1, groups=len(bias))
        if x.dtype != torch.float64:
            return F.conv2d(x.permute(0, 3, 1, 2), weight, bias, padding=1, groups=len(bias)).permute(0, 2, 3, 1)
        # In float64 torch convolves one channel at a time; nine shifted products are much faster.
        taps = weight[:, 0].permute(1, 2, 0).contiguous()
        if x.is_cpu and not torch.is_grad_enabled():
            return _convolved(x, taps, bias)
        total = torch.addcmul(bias, x, taps[1, 1])
        for row, column in product(range(3), repeat=2):
            if (row, column) != (1, 1):
                inputs = x[:, _REACHED[2 - row], _REACHED[2 - column]]
                total[:, _REACHED[row], _REACHED[column]].addcmul_(inputs, taps[row, column])
        return total


class ResidualBlock(nn.Module):
    """A gated residual block that starts as the identity."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.expand = Conv(channels, 2 * channels)
        self.mix = Depthwise(2 * channels)
        self.project = Conv(channels, channels, gain=0)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.project(F.glu(self.mix(self.expand(x))))


def blocks(channels: int, count: int) -> nn.Sequential:
    return nn.Sequential(*(ResidualBlock(channels) for _ in range(count)))


def to_patches(x: Tensor, size: int) -> Tensor:
    """Fold each ``size`` x ``size`` patch into the channels."""
    batch, height, width, channels = x.shape
    x = x.reshape(batch, height // size, size, width // size, size * channels)
    return x.transpose(2, 3).flatten(3)


def from_patches(x: Tensor, size: int) -> Tensor:
    """Undo ``to_patches``."""
    batch, height, width, channels = x.shape
    x = x.reshape(batch, height, width, size, channels // size)
    return x.transpose(2, 3).reshape(batch, height * size, width * size, channels // size**2)


def cosine_basis(size: int) -> tuple[Tensor, Tensor]:
    """Return the DCT of colour patches, strongest first, and each coefficient's rough share in a photo."""

    def dct(length: int) -> Tensor:
        index = torch.arange(length)
        rows = torch.cos(math.pi * index[:, None] * (index + 0.5) / length)
        return rows / rows.norm(dim=1, keepdim=True)

    basis = torch.einsum("uy,vx,kc->uvkyxc", dct(size), dct(size), dct(3)).reshape(3 * size * size, -1)
    index = torch.arange(size).float()
    frequency = torch.hypot(index[:, None], index)[..., None]
    # A power law for luma, and two much weaker colour axes. Training corrects the details.
    strength = (torch.tensor([1.0, 0.2, 0.08]) * (2 * frequency + 1) ** -1.35).flatten()
    order = strength.argsort(descending=True, stable=True)
    return basis[order], strength[order]
