"""Channels inside CompressAI: ``convert``, and drop-in subclasses for building models by hand."""

from torch_rcc.plugin.bottleneck import RCCEntropyBottleneck
from torch_rcc.plugin.conditional import RCCGaussianConditional
from torch_rcc.plugin.conversion import convert
from torch_rcc.plugin.latent_codecs import (
    RCCChannelGroupsLatentCodec,
    RCCCheckerboardLatentCodec,
    RCCGaussianLatentCodec,
    RCCHyperLatentCodec,
    RCCRasterScanLatentCodec,
)
from torch_rcc.plugin.slices import RCCSliceLatentCodec
from torch_rcc.plugin.stock import register

__all__ = [
    "RCCChannelGroupsLatentCodec",
    "RCCCheckerboardLatentCodec",
    "RCCEntropyBottleneck",
    "RCCGaussianConditional",
    "RCCGaussianLatentCodec",
    "RCCHyperLatentCodec",
    "RCCRasterScanLatentCodec",
    "RCCSliceLatentCodec",
    "convert",
    "register",
]
