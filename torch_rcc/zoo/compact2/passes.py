"""One pass of the entropy model: what is predicted for it, and which positions it covers."""

from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_rcc.channels.tensors import can_check_cheaply
from torch_rcc.coding.format.trellis import FAINT_SCALE

_LOG_SCALE_RANGE = (-4.0, 8.0)
_LEAST_LOG_GAIN = -5.0
_IDLE_POWER = 2.0**-11  # of the faint values, per element of the pass


def is_empty(mask: Tensor) -> bool:
    """Tell whether a mask is known to be false everywhere, which saves work on large tensors while coding."""
    return can_check_cheaply(mask) and not torch.is_grad_enabled() and not torch.jit.is_tracing() and not mask.any()


class PassPrior(NamedTuple):
    """The prior of one pass: ``(y - means) * gains`` is sent, and has the scale ``scales``.

    Each tensor has the shape ``(batch, positions, channels)``.
    """

    means: Tensor
    gains: Tensor
    scales: Tensor

    def knowing(self, mask: Tensor, values: Tensor) -> "PassPrior":
        """Return this prior with ``values`` known to both sides where ``mask`` holds. A scale of 0 sends nothing."""
        if is_empty(mask):
            return self
        return PassPrior(torch.where(mask, values, self.means), self.gains, self.scales * ~mask)


# Sends or receives the next pass, and returns the best estimate of what was sent.
Exchange = Callable[[PassPrior], Tensor]


def gated_prior(means: Tensor, log_scales: Tensor, gates: Tensor) -> PassPrior:
    """Return a prior whose gain closes where an element is too weak to be worth its bits.

    An untrained gate is half shut at about the noise's own scale.
    """
    log_scales = log_scales.clamp(*_LOG_SCALE_RANGE)
    log_gains = (0.5 * F.logsigmoid(2 * log_scales + gates + 1) + 0.15).clamp_min(_LEAST_LOG_GAIN)
    return PassPrior(means, log_gains.exp(), (log_scales + log_gains).exp())


def without_faint_values(sent: Tensor, scales: Tensor) -> Tensor:
    """Drop the faint values of a pass if they hold next to nothing. They would take long to code, and show nothing."""
    faint = sent * (scales < FAINT_SCALE)  # the decoder keeps under 2% of such a sample
    is_idle = torch.linalg.vector_norm(faint, dim=(1, 2), keepdim=True) ** 2 < _IDLE_POWER * sent[0].numel()
    return sent if is_empty(is_idle) else torch.addcmul(sent, faint, is_idle.to(sent.dtype), value=-1)


def lattices(height: int, width: int, spacing: int, device: torch.device) -> list[Tensor]:
    """Return the flat positions of a square lattice, the rest of its checkerboard colour, and the other colour."""
    rows, columns = torch.arange(height, device=device)[:, None], torch.arange(width, device=device)
    off_lattice = (rows % spacing != 0) | (columns % spacing != 0)
    order = (off_lattice.long() + (rows + columns) % 2).flatten().argsort(stable=True)
    first, colour = -(-height // spacing) * -(-width // spacing), (height * width + 1) // 2
    return list(order.split([first, colour - first, height * width - colour]))


def at(values: Tensor, positions: Tensor) -> Tensor:
    """Pick flat positions from ``(batch, height, width, channels)``."""
    return values.flatten(1, 2).index_select(1, positions)
