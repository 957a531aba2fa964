"""Describing a model for its checkpoint, and building a model from such a description."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import nn

from torch_rcc.adapter import Arguments, ModelAdapter, checked, has_coding_methods, stock_class_of, takes_quality
from torch_rcc.architectures import ARCHITECTURES, Architecture, architecture_named, name_of_class, name_of_weights
from torch_rcc.channels import Channel, GatedChannel, UniformChannel, configure
from torch_rcc.channels.calibrated import channel_for
from torch_rcc.channels.layer import coding_layers, main_channels, replace_layer
from torch_rcc.checkpoints.attributes import packed_settings, restore, unpacked_settings
from torch_rcc.checkpoints.import_paths import Factory, build_named, import_path_of, is_import_path
from torch_rcc.checkpoints.state_dicts import Weights, load_into, split_gates
from torch_rcc.checkpoints.structure import bare_layers
from torch_rcc.coding.defaults import HYBRID, Default
from torch_rcc.coding.header import ROUNDING_NOISE_SCALE
from torch_rcc.errors import RCCError, check_integer
from torch_rcc.metrics.table import MSE


@dataclass(frozen=True)
class ModelDescription:
    """Everything but the weights that is needed to build a model again.

    Attributes:
        architecture: A known name. For any other class its import path, which is only ever shown to the user.
        options: The arguments of the architecture's class.
        channel: ``"gated"``, ``"gaussian"``, ``"uniform"``, or ``"rounding"`` for a model as CompressAI codes it.
        settings: The channels' ``method``, ``effort`` and so on; also ``quality``, if they have a gate.
        planes: For one of CompressAI's architectures, the number of planes in its pictures.
        layers: For a class that the user names, what ``layer_descriptions`` must give.
        converts: False for a class that builds its own channels, and None if that is to be found out.
        attributes: For a class that the user names, the settings in no state dict, as ``attributes.py`` packs them.
        metric: The name of the distortion that it was made for.
        portable: False for a model that was converted so.
    """

    architecture: str
    options: dict[str, Any] = field(default_factory=dict)
    channel: str = "gaussian"
    settings: dict[str, Any] = field(default_factory=dict)
    sharpness: float = 0.0
    planes: int = 3
    layers: list[str] | None = None
    converts: bool | None = None
    attributes: str | None = None
    metric: str = MSE
    portable: bool = True

    def build(
        self, weights: Weights | None = None, named: str | Factory | None = None, arguments: Arguments | None = None
    ) -> nn.Module:
        """Build the model and load any ``weights``. ``named`` is the user's class, for an unknown architecture."""
        return self.complete(self.bare(named), weights, arguments)

    def bare(self, named: str | Factory | None = None) -> nn.Module:
        """Return the model as its class builds it, with no weights loaded and no conversion."""
        if named is not None:
            return build_named(named, self.options)
        if is_import_path(self.architecture):
            raise RCCError(
                f"its model is a {self.architecture!r}, and code that a file names is never imported. If you trust "
                "that class, name it yourself, with --architecture and --options, or with load_model's arguments"
            )
        architecture = architecture_named(self.architecture)
        try:
            return self._one_of_ours(architecture) if architecture.is_ours else self._compressai()
        except (TypeError, AssertionError, IndexError, RuntimeError, ZeroDivisionError) as error:
            raise RCCError(f"the options {self.options} do not suit {self.architecture}: {error}") from None

    def complete(self, model: nn.Module, weights: Weights | None, arguments: Arguments | None = None) -> nn.Module:
        """Load and convert a ``bare`` model. ``arguments`` are for its methods, over any that were saved."""
        attributes, saved_arguments = unpacked_settings(self.attributes) if self.attributes else ({}, {})
        if arguments := saved_arguments | checked(model, arguments):
            vars(model)["rcc_arguments"] = arguments
        (networks, gates), converts = split_gates(weights or {}), self._converts(model)
        if converts:
            from torch_rcc.plugin import adoption, convert  # importing CompressAI takes seconds

            adoption.adopt_copies(model)
        if weights is not None:
            if torch.get_default_dtype().itemsize < 4:  # a model that was built in half precision would round them
                model.float()
            load_into(model, networks | split_gates(model.state_dict())[1])
        if converts:
            restore(model, attributes, self.options)
            method = self.settings.get("method", "trellis" if gates else HYBRID)
            # Loading gives no advice on a default, since the model may be about to be calibrated. Coding with it does.
            choice: Any = self.channel, "trellis" if self.channel == "gated" else str(method)
            model = convert(model, *choice, sharpness=self.sharpness, portable=None if self.portable else False)
            configure(model, method=method if self.channel == "gaussian" else None)
        if gates:
            self._load_gates(model, gates)
        # A default must not replace the method that a gate needs, or one that a class chose for its own layers.
        has_own_method = self.channel == "gated" or not (converts or takes_quality(model))
        if self.channel != "rounding" and not (has_own_method and isinstance(self.settings.get("method"), Default)):
            configure(model, **self.settings)
        if not converts:
            restore(model, attributes, self.options)
        if self.layers is not None and (odd := sorted(set(self.layers) ^ set(layer_descriptions(model)))):
            side = "the saved model" if odd[0] in self.layers else "this architecture"
            raise RCCError(f"it was saved from a model of other layers: only {side} has {odd[0]!r}")
        if self.metric != MSE:
            vars(model)["rcc_metric"] = str(self.metric)
        return model

    def _converts(self, model: nn.Module) -> bool:
        if self.channel == "rounding" or self.converts is not None:
            return self.channel != "rounding" and bool(self.converts)
        is_rounding = (hasattr(each, "entropy_coder") and not coding_layers(each) for each in model.modules())
        return not coding_layers(model) or (not has_coding_methods(model) and any(is_rounding))

    def _load_gates(self, model: nn.Module, gates: Weights) -> None:
        if self.channel not in ("gaussian", "gated") and self.converts is not False:
            raise RCCError(f"these weights are calibrated or gated, and do not suit the {self.channel} channel")
        for name, layer in list(model.named_modules()):
            if isinstance(layer, Channel) and (channel := channel_for(gates, f"{name}.", layer)) is not layer:
                replace_layer(model, layer, channel)
        nn.Module.load_state_dict(model, split_gates(model.state_dict())[0] | gates)

    def _one_of_ours(self, architecture: Architecture) -> nn.Module:
        if self.channel == "gated":
            raise RCCError(
                f'{self.architecture} predicts a gate of its own, so its channel is "gaussian". '
                "The gated channel is for other architectures, such as mbt2018-mean"
            )
        if self.channel not in architecture.channels:
            own = " or ".join(architecture.channels)
            raise RCCError(f"{self.architecture} has the {own} channel only, not the {self.channel} one")
        choice = [self.channel] if len(architecture.channels) > 1 else []
        model = architecture.model_class()(*choice, **self.options)
        if self.sharpness:
            model.channel.sharpness = self.sharpness
        return model

    def _compressai(self) -> nn.Module:
        from torch_rcc.plugin import stock

        return stock.build(self.architecture, self.options, check_integer("planes", self.planes, 1, 1 << 16))


def layer_descriptions(model: nn.Module) -> list[str]:
    """Describe what a class must build, beside its weights, for a checkpoint to be its own."""
    channels = [f"{layer.kind} channel {getattr(layer, 'noise_scale', 1):.6g}" for layer in coding_layers(model)]
    return [*bare_layers(model), *sorted(set(channels))]


def description_of(model: nn.Module) -> ModelDescription:
    """Return the description that a checkpoint of ``model`` stores. Raise if none can record it."""
    channels = main_channels(model)
    coding: dict[str, Any] = {"channel": "rounding"}
    if channels:
        quality = {} if channels[0].quality is None else {"quality": channels[0].quality}
        sharpness = channels[0].sharpness if isinstance(channels[0], UniformChannel) else 0.0
        kind = "gated" if type(channels[0]) is GatedChannel else channels[0].kind
        coding = {"channel": kind, "settings": vars(channels[0].settings) | quality, "sharpness": sharpness}
    metric: Any = getattr(model, "rcc_metric", MSE)
    if not isinstance(metric, str):
        function = metric if hasattr(metric, "__qualname__") else type(metric)
        metric = getattr(metric, "name", None) or f"{function.__module__}:{function.__qualname__}"
    adapter, known = ModelAdapter(model), _known_architecture(model)
    is_converted = adapter.is_converted
    if is_converted:
        coding["portable"] = adapter.is_portable
    if known is None:
        if coding_layers(model) and not is_converted:  # each of its layers has settings of its own
            coding = {"channel": coding["channel"] if channels else "gaussian"}
        attributes = packed_settings(model, with_channels=not is_converted)
        own: dict[str, Any] = {"layers": layer_descriptions(model), "converts": is_converted, "attributes": attributes}
        return ModelDescription(import_path_of(model), **own, **coding, metric=metric)
    is_ours = ARCHITECTURES[known["architecture"]].is_ours
    usual_noise = 1.0 if is_ours else ROUNDING_NOISE_SCALE
    made_by_hand = channels and not (is_ours or is_converted)
    if made_by_hand or any(getattr(channel, "noise_scale", usual_noise) != usual_noise for channel in channels):
        raise RCCError("this model's channels were set by hand, which a checkpoint cannot record; save its state_dict")
    return ModelDescription(**known, **coding, metric=metric)


def _known_architecture(model: nn.Module) -> dict[str, Any] | None:
    if getattr(model, "is_named_by_user", False) or (architecture := name_of_class(stock_class_of(model))) is None:
        return None
    if ARCHITECTURES[architecture].is_ours:
        return {"architecture": architecture, "options": model.options}
    from torch_rcc.plugin import stock

    weights = model.state_dict()
    try:
        options = ARCHITECTURES[architecture].options_of(weights)
        return {"architecture": architecture, "options": options, "planes": stock.planes_of(weights)}
    except (KeyError, IndexError):
        raise changed_model(architecture, "its layers are not that architecture's") from None


def changed_model(architecture: str, how: str) -> RCCError:
    """Return the error for a model that differs from the known architecture that it would load as."""
    return RCCError(
        f"a checkpoint would load as a plain {architecture}, and this model is not one: {how}. Make the change in a "
        "subclass, which load_model takes as its architecture, or save the state_dict"
    )


def guess_description(weights: Weights, channel: str | None) -> ModelDescription:
    """Infer a known architecture and its options from the names and shapes of its weights."""
    architecture = name_of_weights(weights)
    options = ARCHITECTURES[architecture].options_of(weights)
    if ARCHITECTURES[architecture].is_ours:
        usual = "rounding" if any(name.startswith("channel.scorer") for name in weights) else "gaussian"
        return ModelDescription(architecture, options, channel or usual)
    from torch_rcc.plugin import stock

    return ModelDescription(architecture, options, channel or "gaussian", planes=stock.planes_of(weights))
