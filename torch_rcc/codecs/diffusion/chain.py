"""What both sides know of ``x`` after each step."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_rcc.channels.channel import Sender
from torch_rcc.codecs.diffusion.model import DiffusionModel
from torch_rcc.codecs.diffusion.schedule import snr_of, usual_error
from torch_rcc.support.forks import CachedProperty

_ODE_STEPS = 20


@dataclass(frozen=True)
class Belief:
    """``x`` plus Gaussian noise, at the SNR of ``level``. The papers' ``x_t`` is ``sqrt(alpha_bar) * noisy``."""

    model: DiffusionModel
    noisy: Tensor
    level: int = 0

    @CachedProperty
    def guess(self) -> Tensor:
        """The denoiser's estimate of ``x``, which takes one run of the network."""
        return self.model.denoise(self.noisy, snr_of(self.level)) if self.level else torch.zeros_like(self.noisy)

    def gain_to(self, level: int) -> float:
        """Return the factor on ``x`` at which one more observation, in unit noise, raises the SNR to ``level``."""
        return (snr_of(level) - snr_of(self.level)) ** 0.5

    def send(self, sender: Sender, x: Tensor, level: int) -> "Belief":
        return self.observe(sender.send(self.gain_to(level) * (x - self.guess), self.prior_scales(level)), level)

    def prior_scales(self, level: int) -> Tensor:
        """Return scales that no network has a part in, so that the sample is the same in any precision."""
        return torch.full_like(self.noisy, self.gain_to(level) * usual_error(snr_of(self.level)))

    def observe(self, z: Tensor, level: int) -> "Belief":
        """Return the belief after a step's sample. The two observations of ``x`` are weighed by their SNRs."""
        gain = self.gain_to(level)
        return Belief(self.model, torch.lerp(self.noisy, self.guess + z / gain, gain**2 / snr_of(level)), level)

    def flow_to_the_end(self) -> Tensor:
        """Return a sharp ``x``, by Euler's steps along the probability-flow ODE (those of DDIM)."""
        noisy, guess, snr = self.noisy, self.guess, snr_of(self.level)
        if 0 < snr < self.model.highest_snr:
            for following in np.geomspace(snr, self.model.highest_snr, _ODE_STEPS + 1)[1:].tolist():
                noisy, snr = torch.lerp(guess, noisy, (snr / following) ** 0.5), following
                guess = self.model.denoise(noisy, snr)
        return guess
