"""The posterior channel, which is the latent layer of an ordinary VAE."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_rcc.channels.layer import CodingLayer
from torch_rcc.channels.streams import BatchReceiver, BatchSender
from torch_rcc.channels.tensors import (
    at_least_single,
    can_check_cheaply,
    check_batch,
    check_reach,
    check_shapes,
    check_values,
    from_rows,
    to_rows,
)
from torch_rcc.coding.arithmetic.kernels import Floats
from torch_rcc.coding.defaults import ORC
from torch_rcc.coding.settings import Method, Settings
from torch_rcc.coding.strings import StringEncoder
from torch_rcc.errors import RCCError, ShapeMismatch
from torch_rcc.support.devices import to_host


class PosteriorChannel(CodingLayer):
    """A layer that samples ``z ~ N(means, scales**2)``. The decoder knows only the prior, by default ``N(0, 1)``.

    ``means`` and ``scales`` have shape ``(batch, ...)``; ``prior_means`` and ``prior_scales`` broadcast to it.

    A narrow posterior would make the search of ``"orc"`` and ``"hybrid"`` very long. So where a scale is under 1/16 of
    the prior's, or of ``max_scale``, the string gives it to within a factor of two, and that element takes a bounded
    time. A scale is raised to at least ``2**-50`` of its mean and of the prior's scale, which is the limit of float64.

    Args:
        method: ``"trellis"`` (smallest), ``"orc"``, or ``"hybrid"``, which needs ``max_scale``.
        max_scale: A bound on ``scales / prior_scales``. Hybrid coding pays when it is below about 1/2.
        chunk_bits: As for ``GaussianChannel``.
        extra_bits: As for ``GaussianChannel``.
        effort: As for ``GaussianChannel``.
    """

    kind = "posterior"

    def __init__(
        self,
        method: Method = ORC,
        *,
        max_scale: float | None = None,
        chunk_bits: int = Settings.chunk_bits,
        extra_bits: int = Settings.extra_bits,
        effort: int = Settings.effort,
    ) -> None:
        self.max_scale = None if max_scale is None else self._check_parameter("max_scale", max_scale)
        super().__init__(Settings(method, chunk_bits, extra_bits, effort))

    def check_settings(self, settings: Settings) -> None:
        super().check_settings(settings)
        if settings.method == "hybrid" and self.max_scale is None:
            raise RCCError("hybrid needs max_scale, a bound on scales / prior_scales; without one, use trellis or orc")

    def forward(
        self,
        means: Tensor,
        scales: Tensor,
        prior_means: Tensor | None = None,
        prior_scales: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Return the sample, and the KL of each element in bits. In ``eval()`` mode the coder picks it."""
        check_shapes(means=means, scales=scales)
        centre, spread = _prior(means.shape, prior_means, prior_scales, means.device)
        if self.adds_noise:
            if can_check_cheaply(means):
                _check_gaussians(means=means, scales=scales, prior_means=centre, prior_scales=spread)
            z = means + scales * torch.randn_like(means)
        else:
            z = self.sender().send(means, scales, centre, spread)
        shift, ratio = (at_least_single(means) - centre) / spread, at_least_single(scales) / spread
        return z, (shift * shift + ratio * ratio - 1) / (2 * np.log(2)) - torch.log2(ratio)

    def compress(
        self,
        means: Tensor,
        scales: Tensor,
        prior_means: Tensor | None = None,
        prior_scales: Tensor | None = None,
        seed: int | None = None,
    ) -> list[bytes]:
        """Return one string per batch item."""
        check_shapes(means=means, scales=scales)
        sender = self.sender(seed)
        sender.send(means, scales, *_prior(means.shape, prior_means, prior_scales, means.device))
        return sender.finish()

    def decompress(
        self,
        strings: Sequence[bytes],
        shape: Sequence[int],
        prior_means: Tensor | None = None,
        prior_scales: Tensor | None = None,
        *,
        dtype: torch.dtype = torch.float32,
        device: torch.device | str = "cpu",
    ) -> Tensor:
        """Return the samples. ``shape`` is that of one batch item."""
        like, receiver = torch.empty(len(strings), *shape, dtype=dtype, device=device), self.receiver(strings)
        z = receiver.receive(like, *_prior(like.shape, prior_means, prior_scales, like.device))
        receiver.finish()
        return z

    def sender(self, seed: int | None = None) -> "_PosteriorSender":
        """Start strings of several passes, for a prior that depends on what was already sent."""
        return _PosteriorSender(self, seed)

    def receiver(self, strings: Sequence[bytes]) -> "_PosteriorReceiver":
        return _PosteriorReceiver(self.kind, strings)

    def _bound(self, ratios: Floats, rounding_error: float) -> float:
        if self.method != "hybrid" or self.max_scale is None:
            return 0.0
        if ratios.max(initial=0) > self.max_scale * (1 + 2 * rounding_error):
            raise RCCError(
                f"scales / prior_scales reaches {ratios.max():.6g}, over max_scale={self.max_scale:g}; "
                "raise max_scale or use orc"
            )
        return self.max_scale


class _PosteriorSender(BatchSender):
    """Writes any number of passes into one string per batch item."""

    _layer: PosteriorChannel

    def send(self, means: Tensor, scales: Tensor, centre: Tensor, spread: Tensor) -> Tensor:
        """Return the sample that the receiver will get, under a prior of the shape of ``means``."""
        check_batch(None, means)
        given = _checked_on_host(means=means, scales=scales, prior_means=centre, prior_scales=spread)
        mean_rows, scale_rows, offsets, units = map(to_rows, given)
        shifts, ratios = (mean_rows - offsets) / units, scale_rows / units
        check_reach("means", shifts, "prior scales from the prior's mean")
        check_reach("scales", ratios, "prior scales")
        bound = self._layer._bound(ratios, torch.finfo(scales.dtype).eps)
        shape = means.shape[1:]

        def write(item: int, encoder: StringEncoder) -> Floats:
            return encoder.encode_posterior(shifts[item].reshape(shape), ratios[item].reshape(shape))

        rows = self._write_pass(means, self._next_encoders(means, bound), write)
        return from_rows(rows * units + offsets, means) + (means - means.detach())


class _PosteriorReceiver(BatchReceiver):
    """Reads what a ``_PosteriorSender`` wrote. Call ``finish`` before trusting any pass: it verifies the checksum."""

    def receive(self, like: Tensor, centre: Tensor, spread: Tensor) -> Tensor:
        """Return the sample, with the shape, dtype and device of ``like``."""
        decoders, count = self._next_decoders(like), like.shape[1:].numel()
        offsets, units = map(to_rows, _checked_on_host(prior_means=centre, prior_scales=spread))
        rows = self._read_pass(like, decoders, lambda _, decoder: decoder.decode_posterior(count))
        return from_rows(rows * units + offsets, like)


def _prior(
    shape: torch.Size, means: Tensor | None, scales: Tensor | None, device: torch.device
) -> tuple[Tensor, Tensor]:
    means = torch.zeros((), device=device) if means is None else means
    scales = torch.ones((), device=device) if scales is None else scales
    try:
        return means.expand(shape), scales.expand(shape)
    except RuntimeError:
        raise ShapeMismatch(
            f"a prior of shapes {tuple(means.shape)} and {tuple(scales.shape)} does not broadcast to {tuple(shape)}"
        ) from None


def _checked_on_host(**tensors: Tensor) -> list[Tensor]:
    found = to_host(*tensors.values())
    _check_gaussians(**dict(zip(tensors, found, strict=True)))
    return found


def _check_gaussians(**tensors: Tensor) -> None:
    check_values(**tensors)
    for name, tensor in tensors.items():
        if name.endswith("scales") and bool((tensor == 0).any()):
            raise RCCError(f"{name} holds 0, which makes the KL infinite; it must be positive")
