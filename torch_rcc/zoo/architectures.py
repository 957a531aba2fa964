"""Building a model from its name, and telling the name from a model."""

from dataclasses import dataclass, field
from typing import Any

from torch import nn

from torch_rcc.channels import Channel, UniformChannel, configure
from torch_rcc.coding.header import ROUNDING_NOISE_SCALE
from torch_rcc.errors import RCCError
from torch_rcc.zoo.compact import CompactModel

COMPACT = "compact"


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
        from torch_rcc.plugin import convert, stock  # importing CompressAI takes seconds

        if self.architecture not in stock.ARCHITECTURES:
            known = ", ".join((COMPACT, *stock.ARCHITECTURES))
            raise RCCError(f"unknown architecture {self.architecture!r}; choose from {known}")
        model = stock.ARCHITECTURES[self.architecture](**self.options)
        if self.channel == "rounding":
            return model
        return convert(model, self.channel, sharpness=self.sharpness)  # type: ignore[arg-type]


def main_channels(model: nn.Module) -> list[Channel]:
    """Return the channels other than those of hyper-latents."""
    return [module for module in model.modules() if isinstance(module, Channel) and not module.fixed_method]


def blueprint_of(model: nn.Module) -> Blueprint:
    if isinstance(model, CompactModel):
        architecture, options = COMPACT, model.options
    else:
        from torch_rcc.plugin import stock

        names = {cls: name for name, cls in stock.ARCHITECTURES.items()}
        stock_class = getattr(model, "stock_class", type(model))
        if stock_class not in names:
            raise RCCError(f"{type(model).__name__} is not a known architecture; save its state_dict instead")
        architecture = names[stock_class]
        options = stock.options_of(architecture, model.state_dict())
    channels = main_channels(model)
    if not channels:
        return Blueprint(architecture, options, "rounding")
    made_by_hand = architecture != COMPACT and not hasattr(model, "stock_class")
    usual_noise = 1.0 if architecture == COMPACT else ROUNDING_NOISE_SCALE
    if made_by_hand or any(getattr(channel, "noise_scale", usual_noise) != usual_noise for channel in channels):
        raise RCCError("this model's channels were set by hand, which a checkpoint cannot record; save its state_dict")
    sharpness = channels[0].sharpness if isinstance(channels[0], UniformChannel) else 0.0
    return Blueprint(architecture, options, channels[0].kind, dict(vars(channels[0].settings)), sharpness)
