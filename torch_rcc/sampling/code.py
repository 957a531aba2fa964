"""The message that a reverse channel code sends."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_rcc.sampling import zipf
from torch_rcc.sampling.bounds import zipf_exponent
from torch_rcc.sampling.distributions import double
from torch_rcc.sampling.hybrid import checked_cells_per_axis


@dataclass(frozen=True, eq=False)
class Code:
    """The message that names a sample, with the sample itself and the cost of its search.

    Attributes:
        index: N*, counted from 1.
        sample: What ``decode`` returns. None after ``from_bytes``, as is ``iterations``.
        iterations: How many candidates had to be scored.
        cells: K*, for ``hybrid`` and ``dither``.
        cells_per_axis: M, for ``hybrid``. It depends on the target's width and not on where it lies, so
            both sides are taken to know it, and it is not in the bytes.
        step: The target's width, for ``dither``; likewise known to both sides.
    """

    index: int
    sample: Tensor | None = None
    iterations: int | None = None
    cells: Tensor | None = None
    cells_per_axis: Tensor | None = None
    step: Tensor | None = None

    def to_bytes(self, kl_bits: float) -> bytes:
        """Code the index under the paper's Zipf model, for the mean KL on which both sides agreed.

        Hybrid's cells follow at ``log2(M)`` bits each. Dither's cells go under a Zipf model themselves.
        """
        cells = [] if self.cells is None else self.cells.flatten().tolist()
        if self.step is not None:
            numbers = [2 * cell if cell > 0 else 1 - 2 * cell for cell in cells]
            return zipf.pack(numbers, zipf_exponent(kl_bits / len(cells)), [], [])
        return zipf.pack([self.index], _exponent(kl_bits, self.cells_per_axis), cells, _sizes(self.cells_per_axis))

    @classmethod
    def from_bytes(cls, data: bytes, kl_bits: float, *, cells_per_axis: Any = None, step: Any = None) -> "Code":
        """Undo ``to_bytes``. Give ``cells_per_axis`` or ``step``, in the sample's shape, if the code had one."""
        if step is not None:
            step = double(step) if isinstance(step, Tensor) else torch.as_tensor(step, dtype=torch.float64)
            numbers, _ = zipf.unpack(data, zipf_exponent(kl_bits / step.numel()), step.numel(), [])
            signed = [-(number // 2) if number % 2 else number // 2 for number in numbers]
            return cls(1, cells=torch.tensor(signed).view(step.shape), step=step)
        counts = None if cells_per_axis is None else checked_cells_per_axis(cells_per_axis)
        (index,), cells = zipf.unpack(data, _exponent(kl_bits, counts), 1, _sizes(counts))
        return (
            cls(index)
            if counts is None
            else cls(index, cells=torch.tensor(cells).view(counts.shape), cells_per_axis=counts)
        )


def _sizes(cells_per_axis: Tensor | None) -> list[int]:
    return [] if cells_per_axis is None else cells_per_axis.flatten().tolist()


def _exponent(kl_bits: float, cells_per_axis: Tensor | None) -> float:
    if cells_per_axis is None:
        return zipf_exponent(kl_bits)
    return zipf_exponent(max(0.0, kl_bits - float(cells_per_axis.double().log2().sum())))
