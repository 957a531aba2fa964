"""Turning a CompressAI model into one that codes through a channel."""

import copy
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal, TypeVar

from compressai import latent_codecs, models
from compressai.entropy_models import EntropyBottleneck, EntropyModel, GaussianConditional
from torch import nn

from torch_rcc.channels import Channel, GaussianChannel, UniformChannel
from torch_rcc.coding.header import ROUNDING_NOISE_SCALE
from torch_rcc.coding.settings import Method
from torch_rcc.errors import RCCError
from torch_rcc.plugin import latent_codecs as ours
from torch_rcc.plugin.base import ChannelOwner
from torch_rcc.plugin.bottleneck import RCCEntropyBottleneck
from torch_rcc.plugin.conditional import RCCGaussianConditional
from torch_rcc.plugin.models import AutoregressiveMethods, MeanScaleMethods, ScaleMethods, StockMethods
from torch_rcc.plugin.wavefront import is_causal, refuse_soft_rounding

Model = TypeVar("Model", bound=nn.Module)

_METHODS_BY_FAMILY: dict[type, type] = {
    models.FactorizedPrior: StockMethods,
    models.ScaleHyperprior: ScaleMethods,
    models.MeanScaleHyperprior: MeanScaleMethods,
    models.JointAutoregressiveHierarchicalPriors: AutoregressiveMethods,
    models.SimpleVAECompressionModel: StockMethods,
}
_REPLACEMENTS: dict[type, type] = {
    EntropyBottleneck: RCCEntropyBottleneck,
    GaussianConditional: RCCGaussianConditional,
    latent_codecs.GaussianConditionalLatentCodec: ours.RCCGaussianLatentCodec,
    latent_codecs.HyperLatentCodec: ours.RCCHyperLatentCodec,
    latent_codecs.CheckerboardLatentCodec: ours.RCCCheckerboardLatentCodec,
    latent_codecs.ChannelGroupsLatentCodec: ours.RCCChannelGroupsLatentCodec,
    latent_codecs.RasterScanLatentCodec: ours.RCCRasterScanLatentCodec,
    latent_codecs.HyperpriorLatentCodec: latent_codecs.HyperpriorLatentCodec,
    latent_codecs.EntropyBottleneckLatentCodec: latent_codecs.EntropyBottleneckLatentCodec,
}
_ENTRY_POINTS = ("forward", "compress", "decompress")


@dataclass(frozen=True)
class _Choice:
    channel: str
    method: Method
    sharpness: float

    def make_channel(self) -> Channel:
        if self.channel == "uniform":
            return UniformChannel(self.method, sharpness=self.sharpness)
        if self.channel != "gaussian":
            raise RCCError(f"unknown channel {self.channel!r}; choose gaussian or uniform")
        if self.sharpness:
            raise RCCError("sharpness is for soft rounding, which needs the uniform channel")
        return GaussianChannel(ROUNDING_NOISE_SCALE, self.method)


def convert(
    model: Model,
    channel: Literal["gaussian", "uniform"] = "gaussian",
    method: Method = "hybrid",
    *,
    sharpness: float = 0.0,
) -> Model:
    """Return a copy of ``model`` whose main latent goes through a channel. ``model`` is left as it is.

    The copy has the same weights and the same ``state_dict`` keys. Gaussian noise gets the power of
    rounding's, so trained weights work at once; fine-tuning then lowers the rate. A hyper-latent always
    goes through the uniform channel, exactly, under its learned density.

    Args:
        model: A CompressAI image model, or a composition of its latent codecs.
        sharpness: Soft rounding, for the uniform channel.
    """
    choice = _Choice(channel, method, sharpness)
    _check(model, choice.make_channel())
    model = copy.deepcopy(model)
    _convert_parts(model, choice)
    if not isinstance(model, latent_codecs.LatentCodec):
        model.__class__ = _converted_class(_stock_class(model), choice)
    return model


def _stock_class(model: nn.Module) -> type:
    return getattr(model, "stock_class", type(model))


def _methods_for(stock_class: type) -> type | None:
    for family, methods in _METHODS_BY_FAMILY.items():
        if all(getattr(stock_class, name, None) is getattr(family, name) for name in _ENTRY_POINTS):
            return methods
    return None


def _check(model: nn.Module, channel: Channel) -> None:
    def refuse(reason: str) -> RCCError:
        return RCCError(f"cannot convert {type(model).__name__}: {reason}")

    if not isinstance(model, latent_codecs.LatentCodec) and _methods_for(_stock_class(model)) is None:
        raise refuse(
            "its forward, compress and decompress are not those of a fixed-rate CompressAI image model, so it may "
            "round or code by itself. Build it from the classes in torch_rcc.plugin instead"
        )
    for name, module in model.named_modules():
        is_part = isinstance(module, EntropyModel | latent_codecs.LatentCodec)
        if is_part and type(module) not in (*_REPLACEMENTS, *_REPLACEMENTS.values()):
            raise refuse(f"{name or 'it'} is a {type(module).__name__}, whose use of the latents is unknown")
        if (is_part or module is model) and any(entry in vars(module) for entry in _ENTRY_POINTS):
            raise refuse(f"a method of {name or 'the model'} has been replaced")
        if isinstance(module, latent_codecs.GaussianConditionalLatentCodec) and "scales" not in module.chunks:
            raise refuse(f"{name} predicts no scales")
        if isinstance(module, latent_codecs.CheckerboardLatentCodec) and not isinstance(
            module.y, latent_codecs.GaussianConditionalLatentCodec
        ):
            raise refuse(f"{name} holds a {type(module.y).__name__}, not a Gaussian latent codec")
        if isinstance(module, latent_codecs.RasterScanLatentCodec | models.JointAutoregressiveHierarchicalPriors):
            refuse_soft_rounding(channel)
            if not is_causal(module.context_prediction):
                raise refuse("its context_prediction is not a square, padded MaskedConv2d of type A")


def _convert_parts(model: nn.Module, choice: _Choice) -> None:
    """Change classes in place: some codecs hold their children in a plain dict as well as by attribute."""
    modules = list(model.modules())
    owners = (latent_codecs.HyperLatentCodec, models.ScaleHyperprior)
    hyper_latents = [module.entropy_bottleneck for module in modules if isinstance(module, owners)]
    for module in modules:
        module.__class__ = _REPLACEMENTS.get(type(module), type(module))
    for label, owner in enumerate(module for module in modules if isinstance(module, ChannelOwner)):
        is_hyper = any(owner is other for other in hyper_latents)
        owner.set_channel(UniformChannel("dither") if is_hyper else choice.make_channel())
        owner.channel.to(next(owner.buffers()).device)
        owner.channel.label, owner.channel.fixed_method = label, is_hyper


@cache
def _converted_class(stock_class: type, choice: _Choice) -> type:
    """Return a subclass that converts itself when built, as ``from_state_dict`` does, and that pickles."""
    methods: Any = _methods_for(stock_class)

    class Converted(methods, stock_class):  # type: ignore[misc, valid-type]
        def __init__(self, *args: Any, **kwargs: Any) -> None:
            stock_class.__init__(self, *args, **kwargs)  # type: ignore[misc]
            _convert_parts(self, choice)

        def __reduce__(self) -> tuple[Any, ...]:
            return _blank, (stock_class, choice), self.__getstate__()

    Converted.stock_class = stock_class
    Converted.__name__ = Converted.__qualname__ = f"RCC{stock_class.__name__}"
    return Converted


def _blank(stock_class: type, choice: _Choice) -> object:
    return object.__new__(_converted_class(stock_class, choice))
