"""Building a model from its name, and telling the name from a model or its weights."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor, nn

from torch_rcc.channels import Channel, UniformChannel, configure
from torch_rcc.errors import RCCError
from torch_rcc.zoo.compact import CompactModel

COMPACT = "compact"
COMPRESSAI_ARCHITECTURES = (
    "bmshj2018-factorized",
    "bmshj2018-factorized-relu",
    "bmshj2018-hyperprior",
    "mbt2018-mean",
    "mbt2018",
    "cheng2020-anchor",
    "cheng2020-attn",
    "cheng2020-anchor-checkerboard",
    "elic2022-official",
    "elic2022-chandelier",
)


@dataclass(frozen=True)
class Blueprint:
    """All of a model but its weights.

    Attributes:
        options: The arguments of the architecture's class.
        channel: ``"gaussian"``, ``"uniform"``, or ``"rounding"`` for a model as CompressAI codes it.
        settings: The channels' ``method``, ``effort`` and so on.
    """

    architecture: str
    options: dict[str, Any] = field(default_factory=dict)
    channel: str = "gaussian"
    settings: dict[str, Any] = field(default_factory=dict)
    sharpness: float = 0.0

    def build(self) -> nn.Module:
        if self.architecture not in (COMPACT, *COMPRESSAI_ARCHITECTURES):
            known = ", ".join((COMPACT, *COMPRESSAI_ARCHITECTURES))
            raise RCCError(f"unknown architecture {self.architecture!r}; choose from {known}")
        try:
            model = self._build_compact() if self.architecture == COMPACT else self._build_compressai()
        except (TypeError, AssertionError, IndexError, RuntimeError) as error:
            raise RCCError(f"the options {self.options} do not suit {self.architecture}: {error}") from None
        if self.channel != "rounding":
            configure(model, **self.settings)
        return model

    def _build_compact(self) -> nn.Module:
        model = CompactModel(self.channel, **self.options)  # type: ignore[arg-type]
        if self.sharpness:
            model.channel.sharpness = self.sharpness
        return model

    def _build_compressai(self) -> nn.Module:
        from torch_rcc.plugin import convert  # importing CompressAI takes seconds

        model = _compressai_classes()[self.architecture](**self.options)
        if self.channel == "rounding":
            return model
        return convert(model, self.channel, sharpness=self.sharpness)  # type: ignore[arg-type]


def _compressai_classes() -> dict[str, Any]:
    from compressai.registry import MODELS

    return {name: MODELS[name] for name in COMPRESSAI_ARCHITECTURES}


def main_channels(model: nn.Module) -> list[Channel]:
    """Return the channels other than those of hyper-latents."""
    return [module for module in model.modules() if isinstance(module, Channel) and not module.fixed_method]


def blueprint_of(model: nn.Module) -> Blueprint:
    if isinstance(model, CompactModel):
        architecture, options = COMPACT, model.options
    else:
        names = {cls: name for name, cls in _compressai_classes().items()}
        stock_class = getattr(model, "stock_class", type(model))
        if stock_class not in names:
            raise RCCError(f"{type(model).__name__} is not a known architecture; save its state_dict instead")
        architecture = names[stock_class]
        options = compressai_options(architecture, model.state_dict())
    channels = main_channels(model)
    if not channels:
        return Blueprint(architecture, options, "rounding")
    sharpness = channels[0].sharpness if isinstance(channels[0], UniformChannel) else 0.0
    return Blueprint(architecture, options, channels[0].kind, dict(vars(channels[0].settings)), sharpness)


def guess_architecture(weights: Mapping[str, Tensor]) -> str:
    """Tell a CompressAI architecture from the names and shapes of its weights."""

    def has(prefix: str) -> bool:
        return any(name.startswith(prefix) for name in weights)

    if has("Gain") or has("img_encoder") or not has("g_a."):
        raise RCCError("these are not the weights of a fixed-rate CompressAI image model")
    if has("latent_codec.y.channel_context."):
        chandelier = weights["latent_codec.hyper.h_s.4.weight"].shape[0] == weights["latent_codec.hyper.h_s.4.bias"].shape[0]
        return "elic2022-chandelier" if chandelier else "elic2022-official"
    if has("latent_codec."):
        return "cheng2020-anchor-checkerboard"
    if has("g_a.0.conv1."):
        return "cheng2020-attn" if has("g_a.3.conv_a.") else "cheng2020-anchor"
    if has("context_prediction."):
        return "mbt2018"
    if has("h_s."):
        return "mbt2018-mean" if len(weights["h_s.4.bias"]) == 2 * len(weights["g_a.6.bias"]) else "bmshj2018-hyperprior"
    return "bmshj2018-factorized" if has("g_a.1.") else "bmshj2018-factorized-relu"


def compressai_options(architecture: str, weights: Mapping[str, Tensor]) -> dict[str, Any]:
    """Return the constructor arguments that give ``weights`` their shapes."""
    if architecture.startswith("cheng2020"):
        return {"N": len(weights["g_a.0.conv1.bias"])}
    if architecture.startswith("elic2022"):
        groups: list[int] = []
        while (name := f"latent_codec.y.latent_codec.y{len(groups)}.context_prediction.weight") in weights:
            groups.append(weights[name].shape[1])
        return {"N": len(weights["g_a.0.bias"]), "M": sum(groups), "groups": groups}
    return {"N": len(weights["g_a.0.bias"]), "M": len(weights["g_a.6.bias"])}
