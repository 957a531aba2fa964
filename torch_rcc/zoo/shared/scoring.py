"""Sending the passes of a compact model's ``forward``, and keeping their likelihoods."""

from typing import Any

from torch import Tensor


class ScoringSender:
    """Passes latents through a channel, by cheap noise or by its real coder as the channel's mode says.

    Attributes:
        likelihoods: Those of each pass so far, of shape ``(batch, elements)``.
    """

    def __init__(self, channel: Any) -> None:
        self._channel, self.is_coding = channel, not channel.adds_noise
        self._sender = channel.sender() if self.is_coding else None
        self.likelihoods: list[Tensor] = []

    def send(self, y: Tensor, scales: Tensor) -> Tensor:
        """Return the noisy sample of ``y``, and keep its likelihoods under a prior of these ``scales``."""
        z = self._channel.add_noise(y) if self._sender is None else self._sender.send(y, scales)
        self.likelihoods.append(self._channel.likelihoods(y, z, scales).flatten(1))
        return z
