"""Autoregressive coding, one wavefront at a time.

Under a masked convolution of reach ``r``, the positions with equal ``(r + 1) * row + column`` do not see
each other. A Kodak image has 141 such wavefronts against 1,536 positions, and each holds enough
elements for any coding method.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from compressai.models import JointAutoregressiveHierarchicalPriors
from torch import Tensor

from torch_rcc.channels import GatedChannel, UniformChannel
from torch_rcc.errors import RCCError
from torch_rcc.plugin.conditional import RCCGaussianConditional
from torch_rcc.plugin.portable import follow, masked_convolution, matching, portable_copy

_ITERATIONS_WITHOUT_GRADIENT = 2

# Sends or receives the positions (rows, columns), given their scales and means.
Exchange = Callable[[Tensor, Tensor, Tensor, Tensor | None], Tensor]


def is_causal(convolution: Any) -> bool:
    """Tell whether a layer is a plain masked convolution that sees only earlier positions."""
    if not hasattr(convolution, "mask"):
        return False
    height, width = convolution.kernel_size
    plain = (convolution.stride, convolution.dilation, convolution.groups) == ((1, 1), (1, 1), 1)
    centred = convolution.padding == (height // 2, width // 2) and convolution.padding_mode == "zeros"
    return plain and centred and height == width and not convolution.mask.flatten(2)[..., height * width // 2 :].any()


def has_stock_loops(model: Any) -> bool:
    """Tell whether ``model`` codes by CompressAI's ``_compress_ar`` and ``_decompress_ar``, under a causal mask."""
    stock = vars(JointAutoregressiveHierarchicalPriors)
    loops = [(getattr(model, name, None), stock[name]) for name in ("_compress_ar", "_decompress_ar")]
    is_stock = all(getattr(own, "__code__", None) is usual.__code__ for own, usual in loops)
    return is_stock and is_causal(model.context_prediction)


def settled_sample(y: Tensor, sample_given: Callable[[Tensor], Tensor]) -> Tensor:
    """Return about the sample that coding position by position would give, for all positions at once.

    Where a sample depends on its prior, it depends on the samples before it. ``sample_given(context)`` draws every
    position under the prior that ``context`` predicts, and is repeated on its own result. Only the last call takes a
    gradient: that saves time, and the model cannot learn to pass on the clean ``y`` from which they start.
    """
    with torch.no_grad():
        for _ in range(_ITERATIONS_WITHOUT_GRADIENT):
            y = sample_given(y)
    return sample_given(y.detach())


def refuse_soft_rounding(channel: Any) -> None:
    if isinstance(channel, UniformChannel) and channel.rounds_softly:
        raise RCCError(
            "soft rounding needs each mean before its sample, which an autoregressive model cannot give in "
            "training; use sharpness=0 or a checkerboard model"
        )


@dataclass(frozen=True)
class Autoregression:
    """Codes a latent by wavefronts, with the three layers of CompressAI's autoregressive models and latent codec.

    The latent ``y``, its sample ``z`` and the side information ``side`` are ``(batch, channels, height, width)``.
    """

    context_prediction: Any
    entropy_parameters: torch.nn.Module
    conditional: RCCGaussianConditional

    def forward(self, y: Tensor, side: Tensor) -> tuple[Tensor, Tensor]:
        """Return the one sample that is both decoded and scored, and its likelihoods."""
        refuse_soft_rounding(self.conditional.channel)
        channel = self.conditional.channel
        if channel.adds_noise and isinstance(channel, GatedChannel):
            noise = torch.randn_like(y, dtype=torch.promote_types(y.dtype, torch.float32))
            context = settled_sample(y, lambda z: channel.draw(y, *self._predict(z, side), noise=noise))
            return channel.draw_and_score(y, *self._predict(context, side), noise=noise)
        z = channel.add_noise(y) if channel.adds_noise else self.compress(y, side)[1]
        return z, self.likelihoods(y, z, side)

    def likelihoods(self, y: Tensor, z: Tensor, side: Tensor) -> Tensor:
        return self.conditional.likelihoods(y, z, *self._predict(z, side))

    def _predict(self, z: Tensor, side: Tensor) -> tuple[Tensor, Tensor | None]:
        context = masked_convolution(self.context_prediction, matching(z, side))
        parameters = follow(self.entropy_parameters, torch.cat([side, context], dim=1))
        return self.conditional.prior(*parameters.chunk(2, 1))

    def compress(self, y: Tensor, side: Tensor) -> tuple[list[bytes], Tensor]:
        refuse_soft_rounding(self.conditional.channel)
        sender, as_model = self.conditional.channel.sender(), self.conditional.as_model_tensor
        y = as_model(y)  # under autocast too, the context must see each sample as the decoder will
        z = self.walk(side, lambda rows, columns, *prior: as_model(sender.send(y[:, :, rows, columns], *prior)))
        return sender.finish(), as_model(z)

    def decompress(self, strings: Sequence[bytes], side: Tensor) -> Tensor:
        receiver, as_model = self.conditional.channel.receiver(strings), self.conditional.as_model_tensor
        z = self.walk(side, lambda rows, columns, *prior: as_model(receiver.receive(*prior)))
        receiver.finish()
        return as_model(z)

    @torch.no_grad()
    def walk(self, side: Tensor, exchange: Exchange) -> Tensor:
        """Return the whole sample, calling ``exchange`` for each wavefront with its prior, usually in float64."""
        for_priors = self.conditional.channel.for_priors
        convolution, side = self.context_prediction, for_priors(side)
        (batch, _, height, width), reach = side.shape, convolution.padding[0]
        tap_rows, tap_columns = convolution.mask.to(side.device).any(0).any(0).nonzero(as_tuple=True)
        taps = for_priors(convolution.weight * convolution.mask)[:, :, tap_rows, tap_columns].transpose(1, 2).flatten(1)
        bias = None if convolution.bias is None else for_priors(convolution.bias)
        entropy_parameters = portable_copy(self.entropy_parameters, side)
        known = side.new_zeros(batch, height + 2 * reach, width + 2 * reach, convolution.in_channels)
        for rows, columns in _wavefronts(height, width, reach, side.device):
            seen = known[:, rows[:, None] + tap_rows, columns[:, None] + tap_columns].flatten(2)
            features = torch.cat([side[:, :, rows, columns], F.linear(seen, taps, bias).transpose(1, 2)], dim=1)
            prior = self.conditional.prior(*entropy_parameters(features[..., None])[..., 0].chunk(2, 1))
            known[:, rows + reach, columns + reach] = for_priors(exchange(rows, columns, *prior)).transpose(1, 2)
        return known[:, reach : reach + height, reach : reach + width].permute(0, 3, 1, 2).contiguous()


def _wavefronts(height: int, width: int, reach: int, device: torch.device) -> Iterator[tuple[Tensor, Tensor]]:
    rows = torch.arange(height, device="cpu")
    for time in range((reach + 1) * (height - 1) + width):
        columns = time - (reach + 1) * rows
        inside = (columns >= 0) & (columns < width)
        if inside.any():
            yield rows[inside].to(device), columns[inside].to(device)
