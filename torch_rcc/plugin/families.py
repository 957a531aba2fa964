"""Choosing how to convert a model, by replacing its methods or by intercepting them, or saying why neither works."""

from compressai import latent_codecs, models
from compressai.entropy_models import EntropyBottleneck, EntropyModel, GaussianConditional, GaussianMixtureConditional
from torch import nn

from torch_rcc.adapter.calling.protocol import has_coding_methods, stock_class_of
from torch_rcc.adapter.forward_codec.methods import HOW_TO_ADD_LAYERS
from torch_rcc.channels import Channel, UniformChannel
from torch_rcc.channels.layer import coding_layers
from torch_rcc.errors import ModelRefused
from torch_rcc.plugin import latent_codecs as ours
from torch_rcc.plugin.adoption import is_named_as_compressais
from torch_rcc.plugin.bottleneck import RCCEntropyBottleneck
from torch_rcc.plugin.conditional import RCCGaussianConditional
from torch_rcc.plugin.models import (
    AutoregressiveMethods,
    FactorizedMethods,
    MeanScaleMethods,
    ScaleMethods,
    StockMethods,
)
from torch_rcc.plugin.slices import RCCSliceLatentCodec
from torch_rcc.plugin.wavefront import is_causal, refuse_soft_rounding

_METHODS_BY_FAMILY: dict[type, type] = {
    models.FactorizedPrior: FactorizedMethods,
    models.ScaleHyperprior: ScaleMethods,
    models.MeanScaleHyperprior: MeanScaleMethods,
    models.JointAutoregressiveHierarchicalPriors: AutoregressiveMethods,
    models.SimpleVAECompressionModel: StockMethods,
}
REPLACEMENTS: dict[type, type] = {
    EntropyBottleneck: RCCEntropyBottleneck,
    GaussianConditional: RCCGaussianConditional,
    latent_codecs.GaussianConditionalLatentCodec: ours.RCCGaussianLatentCodec,
    latent_codecs.HyperLatentCodec: ours.RCCHyperLatentCodec,
    latent_codecs.CheckerboardLatentCodec: ours.RCCCheckerboardLatentCodec,
    latent_codecs.ChannelGroupsLatentCodec: ours.RCCChannelGroupsLatentCodec,
    latent_codecs.RasterScanLatentCodec: ours.RCCRasterScanLatentCodec,
    latent_codecs.HyperpriorLatentCodec: latent_codecs.HyperpriorLatentCodec,
    latent_codecs.EntropyBottleneckLatentCodec: ours.RCCBottleneckLatentCodec,
}
_ENTRY_POINTS = ("forward", "compress", "decompress")
_CODING_METHODS = (*_ENTRY_POINTS, "quantize", "dequantize", "build_indexes")


def methods_for(stock_class: type) -> type | None:
    """Return the mixin that replaces the methods of one of CompressAI's families, or None if the class has its own."""
    for family, methods in _METHODS_BY_FAMILY.items():
        if all(getattr(stock_class, name, None) is getattr(family, name) for name in _ENTRY_POINTS):
            return methods
    return None


def _is_coding_module(module: nn.Module) -> bool:
    return isinstance(module, EntropyModel | latent_codecs.LatentCodec)


def _is_known(module: nn.Module) -> bool:
    if type(module) is latent_codecs.HyperpriorLatentCodec:  # after CompressAI 1.2.8 it runs h_s itself
        return hasattr(module, "hyper") and not hasattr(module, "h_s")
    return type(module) in (*REPLACEMENTS, *REPLACEMENTS.values()) or isinstance(module, RCCSliceLatentCodec)


def needs_interception(model: nn.Module, channel: Channel) -> bool:
    """Tell whether a model has methods or parts that are not CompressAI's. Raise if it cannot be converted."""
    for name, module in model.named_modules():
        if (_is_coding_module(module) or module is model) and any(entry in vars(module) for entry in _ENTRY_POINTS):
            raise ModelRefused(
                f"a method of {name or 'the model'} has been replaced; override it in a subclass instead"
            )
    unknown = [
        (name, module) for name, module in model.named_modules() if _is_coding_module(module) and not _is_known(module)
    ]
    if isinstance(model, latent_codecs.LatentCodec) and unknown:
        name, module = unknown[0]
        raise ModelRefused(f"{name or 'it'} is a {type(module).__name__}, which converts only inside a whole model")
    if unknown or not (isinstance(model, latent_codecs.LatentCodec) or methods_for(stock_class_of(model))):
        _check_interceptable(model, channel)
        return True
    _check_stock(model, channel)
    return False


def _check_interceptable(model: nn.Module, channel: Channel) -> None:
    layers = [(name, module) for name, module in model.named_modules() if isinstance(module, EntropyModel)]
    if not layers and coding_layers(model):
        raise ModelRefused("it is built on a channel layer already, and has no rounding to replace; use it as it is")
    if copies := [name for name, module in model.named_modules() if is_named_as_compressais(module)]:
        raise ModelRefused(
            f"{copies[0]} has the name of a class of CompressAI's, and works otherwise. {HOW_TO_ADD_LAYERS}"
        )
    if not layers:
        raise ModelRefused(
            f"it has no EntropyBottleneck or GaussianConditional of CompressAI's, so its coder is unknown. "
            f"{HOW_TO_ADD_LAYERS}"
        )
    for name, layer in layers:
        kind = stock_class_of(layer)
        parents = (
            RCCEntropyBottleneck,
            RCCGaussianConditional,
            EntropyBottleneck,
            GaussianMixtureConditional,
            GaussianConditional,
        )
        parent = next((parent for parent in parents if issubclass(kind, parent)), None)
        if not parent or any(getattr(kind, m, None) is not getattr(parent, m, None) for m in _CODING_METHODS):
            raise ModelRefused(
                f"{name} is a {kind.__name__}, which quantises or codes in a way of its own. {HOW_TO_ADD_LAYERS}"
            )
    if has_coding_methods(stock_class_of(model)):
        for name, module in model.named_modules():
            if type(module).__module__ == ours.__name__ or isinstance(module, RCCSliceLatentCodec):
                raise ModelRefused(f"{name} has a channel already, which a model with its own methods can use as it is")
    if isinstance(channel, UniformChannel) and channel.rounds_softly:
        raise ModelRefused("soft rounding needs each mean, which a model's own rounding does not show; use sharpness=0")


def _check_stock(model: nn.Module, channel: Channel) -> None:
    for name, module in model.named_modules():
        if isinstance(module, latent_codecs.GaussianConditionalLatentCodec) and "scales" not in module.chunks:
            raise ModelRefused(f"{name} predicts no scales")
        if isinstance(module, latent_codecs.CheckerboardLatentCodec) and not isinstance(
            module.y, latent_codecs.GaussianConditionalLatentCodec
        ):
            raise ModelRefused(f"{name} holds a {type(module.y).__name__}, not a Gaussian latent codec")
        if isinstance(module, latent_codecs.RasterScanLatentCodec | models.JointAutoregressiveHierarchicalPriors):
            refuse_soft_rounding(channel)
            if not is_causal(module.context_prediction):
                raise ModelRefused("its context_prediction is not a square, padded MaskedConv2d of type A")
