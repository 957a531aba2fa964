"""Turning a CompressAI model into one that codes through a channel.

Pickled models name ``_Choice``, ``_blank`` and ``_blank_layer``, so those stay here.
"""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Literal, TypeVar

from compressai import latent_codecs, models
from compressai.entropy_models import EntropyBottleneck, EntropyModel, GaussianConditional, GaussianMixtureConditional
from torch import Tensor, nn

from torch_rcc.adapter.calling.arguments import checked
from torch_rcc.adapter.calling.fitting import Example, example_of, set_arguments
from torch_rcc.adapter.calling.input_search import example_for_maps
from torch_rcc.adapter.calling.protocol import arguments_of, has_coding_methods, known_inputs, stock_class_of
from torch_rcc.channels import Channel, GatedChannel, GaussianChannel, UniformChannel
from torch_rcc.channels.layer import CodingLayer, coding_layers, is_portable
from torch_rcc.coding.defaults import GAUSSIAN, HYBRID, Default, advise
from torch_rcc.coding.header import ROUNDING_NOISE_SCALE
from torch_rcc.coding.settings import Method
from torch_rcc.errors import ModelRefused, NoInputWorks, RCCError
from torch_rcc.plugin.adoption import adopt_copies
from torch_rcc.plugin.base import ChannelOwner
from torch_rcc.plugin.bottleneck import RCCEntropyBottleneck
from torch_rcc.plugin.conditional import RCCGaussianConditional
from torch_rcc.plugin.families import REPLACEMENTS, methods_for, needs_interception
from torch_rcc.plugin.gating import install_gates, starting_afresh, trained_gates
from torch_rcc.plugin.interception.forward_only import ForwardOnlyMethods, probe_forward_only
from torch_rcc.plugin.interception.layers import InterceptingBottleneck, InterceptingConditional, InterceptingMixture
from torch_rcc.plugin.interception.methods import InterceptedMethods
from torch_rcc.plugin.interception.probe import probe
from torch_rcc.plugin.likelihoods import warn_of_other_likelihoods
from torch_rcc.support.copies import copy_of, private_copy
from torch_rcc.support.forks import without_inherited_threads
from torch_rcc.support.generators import OwnGenerator
from torch_rcc.support.precision import full_precision

Model = TypeVar("Model", bound=nn.Module)
ChannelName = Literal["gated", "gaussian", "uniform"]
_BARE_LAYERS = (EntropyBottleneck, GaussianConditional, RCCEntropyBottleneck, RCCGaussianConditional)


@dataclass(frozen=True)
class _Choice:
    """The arguments of a conversion, and whether it intercepts the model's methods and derives its coding methods."""

    channel: str
    method: Method
    sharpness: float
    intercepts: bool = False
    derives: bool = False
    portable: bool = True

    def make_channel(self) -> Channel:
        if self.channel == "uniform":
            return UniformChannel(self.method, sharpness=self.sharpness)
        if self.channel not in ("gated", "gaussian"):
            raise RCCError(f"unknown channel {self.channel!r}; choose gated, gaussian or uniform")
        if self.sharpness:
            raise RCCError("sharpness is for soft rounding, which needs the uniform channel")
        return GaussianChannel(ROUNDING_NOISE_SCALE, self.method)


@without_inherited_threads()
def convert(
    model: Model,
    channel: ChannelName = GAUSSIAN,
    method: Method = HYBRID,
    *,
    sharpness: float = 0.0,
    arguments: Mapping[str, Any] | None = None,
    example: Tensor | None = None,
    portable: bool | None = None,
) -> Model:
    """Return a copy of ``model`` whose main latent goes through a channel. ``model`` is left as it is.

    The copy has the same weights, and loads the original's ``state_dict``. The noise gets the power of rounding's, so
    trained weights work at once. Beside a plain channel, a hyper-latent goes through the uniform one, exactly, under
    its learned density.

    Args:
        model: A CompressAI model, or a composition of its latent codecs, or one entropy model. A model with its own
            ``forward``, ``compress`` or ``decompress`` is run a few times, to verify that they stay faithful. One that
            has only a ``forward`` gets the other two.
        channel: ``"gated"`` is the one to train through: it adds a few parameters, and beats rounding. ``"gaussian"``
            and ``"uniform"`` add plain noise.
        method: By default ``"trellis"`` for the gated channel, and ``"hybrid"`` for the others.
        sharpness: Soft rounding, for the uniform channel.
        arguments: Further arguments of the model's methods, such as the level of a variable-rate model. The copy
            uses them wherever a call gives none.
        example: An input that the model takes, for one whose shape cannot be guessed. Only its shape is kept.
        portable: False keeps the priors in the model's own precision, for kernels that lack float64 and GPUs on which
            it is slow. Another machine may then refuse the files. By default it is true, or as the model had it.
    """
    if channel == "gaussian" and Default in (type(channel), type(method)):
        advise("conversion")
    method = "trellis" if isinstance(method, Default) and channel == "gated" else method
    choice = _Choice(str(channel), str(method), sharpness)  # type: ignore[arg-type]
    sample = choice.make_channel()
    if not isinstance(model, nn.Module):
        raise RCCError(f"convert takes a model, not {type(model).__name__}; see torch_rcc.load_model")
    if example is not None and not (isinstance(example, Tensor) and example.ndim and example.numel()):
        raise RCCError("example must be a tensor that the model takes, with its batch axis")
    try:
        converted = private_copy(model)
        adopt_copies(converted)
        converted = copy_of(converted)
        if type(converted) in _BARE_LAYERS:
            return _converted_layer(converted, replace(choice, portable=portable is not False))
        intercepts = needs_interception(converted, sample)
        derives = intercepts and not has_coding_methods(stock_class_of(model))
        portable = is_portable(model) if portable is None else bool(portable)
        choice = replace(choice, intercepts=intercepts, derives=derives, portable=portable)
        if hasattr(converted, "rcc_portable"):
            vars(converted)["rcc_portable"] = portable
        if (arguments := checked(converted, arguments)) or example is not None:
            given = example_of(converted) if example is None else Example.like(example)
            set_arguments(converted, {**arguments_of(converted), **arguments}, given)
        original = private_copy(converted)
        if not isinstance(model, latent_codecs.LatentCodec):
            converted.__class__ = _converted_class(stock_class_of(model), choice)
        _convert_parts(converted, choice)
        if intercepts and stock_class_of(model) is type(model):
            warn_of_other_likelihoods(original, known_inputs(converted))  # type: ignore[arg-type]
    except ModelRefused as error:
        if isinstance(error, NoInputWorks) and example is None:
            with OwnGenerator(0):
                example = example_for_maps(model, arguments or {})
            if example is not None:
                options: Any = {"sharpness": sharpness, "arguments": arguments, "portable": portable}
                return convert(model, channel, method, example=example, **options)
        raise RCCError(f"cannot convert {stock_class_of(model).__name__}: {error}") from error.__cause__
    return converted


def _converted_layer(layer: Any, choice: _Choice) -> Any:
    """Turn one of CompressAI's entropy models, on its own, into the drop-in layer for it."""
    gates, channel = trained_gates(layer), choice.make_channel()
    layer.__class__ = REPLACEMENTS.get(type(layer), type(layer))
    if choice.channel == "gated":
        gate = gates.get(layer) or GatedChannel(getattr(layer, "channels", 1))
        gate.settings = channel.settings
        channel = gate
    layer.set_channel(channel.to(next(layer.buffers()).device))
    channel.is_portable = choice.portable
    return layer


def _convert_parts(model: Any, choice: _Choice) -> None:
    """Convert the entropy models and latent codecs of ``model``, and give them their channels.

    Their classes are changed in place, since some codecs hold their children in a plain dict as well as by attribute.
    """
    modules, gates = list(model.modules()), trained_gates(model)
    if choice.intercepts:
        layers = [module for module in modules if isinstance(module, EntropyModel)]
        owned = [layer.channel for layer in layers if isinstance(layer, ChannelOwner)]
        mains = (module for module in modules if isinstance(module, GaussianConditional | CodingLayer))
        has_main = any(module not in owned for module in mains)
        hyper_latents = [layer for layer in layers if has_main and isinstance(layer, EntropyBottleneck)]
        for layer in layers:
            layer.__class__ = _intercepting_class(stock_class_of(layer))
    else:
        owners = (latent_codecs.HyperLatentCodec, models.ScaleHyperprior)
        hyper_latents = [module.entropy_bottleneck for module in modules if isinstance(module, owners)]
    if choice.derives or not choice.intercepts:
        for module in modules:
            module.__class__ = REPLACEMENTS.get(type(module), type(module))
    for label, owner in enumerate(module for module in modules if isinstance(module, ChannelOwner)):
        is_hyper = any(owner is other for other in hyper_latents)
        owner.set_channel(UniformChannel("dither") if is_hyper else choice.make_channel())
        owner.channel.to(next(owner.buffers()).device)
        owner.channel.label, owner.channel.fixed_method = label, is_hyper
    for layer in coding_layers(model):
        layer.is_portable = choice.portable
    with OwnGenerator(0), full_precision():
        if choice.derives:
            probe_forward_only(model)
        elif choice.intercepts:
            model.findings = probe(model)
    if choice.channel == "gated":
        install_gates(model, gates)


@cache
def _converted_class(stock_class: type, choice: _Choice) -> type:
    """Return a subclass that converts itself when built, as ``from_state_dict`` does, and that pickles."""
    methods: Any = InterceptedMethods if choice.intercepts else methods_for(stock_class)
    methods = ForwardOnlyMethods if choice.derives else methods

    class Converted(methods, stock_class):  # type: ignore[misc, valid-type]
        """A model whose latents go through channels. ``stock_class`` is its class before conversion."""

        def __init__(self, *args: Any, **kwargs: Any) -> None:
            stock_class.__init__(self, *args, **kwargs)  # type: ignore[misc]
            adopt_copies(self)
            _convert_parts(self, choice)

        def load_state_dict(self, state_dict: Any, *args: Any, **kwargs: Any) -> Any:
            """Load weights. Those of the whole original model start the gates afresh, unless ``strict`` is false."""
            is_strict = args[0] if args else kwargs.get("strict", True)
            has_gates = any(name.endswith("pass_widths") for name in state_dict)
            with starting_afresh(self) if is_strict and not has_gates else nullcontext():
                return super().load_state_dict(state_dict, *args, **kwargs)

        def __reduce__(self) -> tuple[Any, ...]:
            return _blank, (stock_class, choice), self.__getstate__()

    Converted.stock_class = stock_class
    Converted.__name__ = Converted.__qualname__ = f"RCC{stock_class.__name__}"
    return Converted


def _blank(stock_class: type, choice: _Choice) -> object:
    """Return an empty converted model, for pickle to fill."""
    return object.__new__(_converted_class(stock_class, choice))


@cache
def _intercepting_class(stock_class: type) -> type:
    """Return the intercepting subclass of an entropy model's class, which may itself extend one of CompressAI's."""
    kinds: dict[type, type] = {
        EntropyBottleneck: InterceptingBottleneck,
        GaussianMixtureConditional: InterceptingMixture,
    }
    ours = next((kinds[kind] for kind in kinds if issubclass(stock_class, kind)), InterceptingConditional)

    def reduce(self: nn.Module) -> tuple[Any, ...]:
        return _blank_layer, (stock_class,), self.__getstate__()

    return type(f"RCC{stock_class.__name__}", (ours, stock_class), {"stock_class": stock_class, "__reduce__": reduce})


def _blank_layer(stock_class: type) -> object:
    """Return an empty intercepting layer, for pickle to fill."""
    return object.__new__(_intercepting_class(stock_class))
