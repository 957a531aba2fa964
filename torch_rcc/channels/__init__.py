"""Layers that add noise in training, and send a sample of that noise at inference."""

from torch_rcc.channels.channel import Channel
from torch_rcc.channels.gated import GatedChannel
from torch_rcc.channels.gaussian import GaussianChannel
from torch_rcc.channels.layer import configure, configured
from torch_rcc.channels.posterior import PosteriorChannel
from torch_rcc.channels.uniform import UniformChannel

__all__ = [
    "Channel",
    "GatedChannel",
    "GaussianChannel",
    "PosteriorChannel",
    "UniformChannel",
    "configure",
    "configured",
]
