"""The base of every layer that writes channel strings, and the functions that configure a model's layers."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torch_rcc.coding.defaults import Default, advise
from torch_rcc.coding.header import PARAMETER_RANGES, VERSION, Header, Kind
from torch_rcc.coding.settings import Method, Settings
from torch_rcc.coding.strings import StringEncoder
from torch_rcc.coding.table import TABLE
from torch_rcc.errors import RCCError, check_integer
from torch_rcc.sampling.generator import LARGEST_SEED
from torch_rcc.support.devices import portable
from torch_rcc.support.torch_internals import child_table


class CodingLayer(nn.Module):
    """The base class of all channels, which holds their settings, their seed and the switch to cheap noise.

    Attributes:
        seed: Picks the sample in ``eval()`` mode, and in ``compress`` when it is given no seed.
        simulate: If true, ``forward`` adds cheap noise even in ``eval()`` mode.
        parts: The number of the tile that each batch item is, while a codec sends them. Each number has its own noise.
        label: Layers of one model need different labels, or they would share their noise.
        fixed_method: If true, ``configure`` leaves the settings alone, as for a hyper-latent.
        quality: The rate setting of a gated or calibrated channel; others have None.
        is_portable: If false, the networks that predict this layer's prior stay in their own precision.
    """

    kind: ClassVar[Kind]
    writes_latest_version: ClassVar[bool] = False  # else the method's own, which earlier releases may read
    quality: float | None = None
    is_portable = True
    parts: Sequence[int] = (0,)

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self.check_settings(settings)
        self.settings = settings
        self.seed = 0
        self.simulate = False
        self.label = 0
        self.fixed_method = False

    @property
    def method(self) -> Method:
        return self.settings.method

    @property
    def adds_noise(self) -> bool:
        """Whether ``forward`` draws noise from torch, rather than running the coder."""
        return self.training or self.simulate

    def for_priors(self, x: Tensor) -> Tensor:
        """Return ``x`` in the precision in which this layer's prior is predicted while coding."""
        return portable(x) if self.is_portable else x

    def check_settings(self, settings: Settings) -> None:
        """Raise if this layer cannot code with ``settings``."""
        if self.kind not in TABLE[settings.method].kinds:
            usable = ", ".join(name for name, entry in TABLE.items() if self.kind in entry.kinds)
            raise RCCError(f"{settings.method} cannot code the {self.kind} channel; choose from {usable}")

    def check_quality(self, quality: float) -> None:
        """Raise if this layer, which has a quality, cannot take that one."""

    def extra_repr(self) -> str:
        return f"method={self.method!r}"

    def _check_parameter(self, name: str, value: float) -> float:
        low, high = PARAMETER_RANGES[self.kind]
        if not isinstance(value, int | float) or not low <= value <= high:
            raise RCCError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}")
        return float(value)

    def _encoders(self, count: int, seed: int | None, parameter: float, sender_part: int | None) -> list[StringEncoder]:
        seed = check_integer("seed", self.seed if seed is None else seed, 0, LARGEST_SEED)
        if isinstance(self.method, Default) and self.kind != "uniform":
            advise("method")
        version = VERSION if self.writes_latest_version else TABLE[self.method].version
        items = list(self.parts) if len(self.parts) == count else [self.parts[0] * count + n for n in range(count)]
        if sender_part is not None:
            items = [_paired(sender_part, item) for item in items]
        numbers = (_stream_number(self.label, item, version) for item in items)
        return [StringEncoder(Header(self.kind, self.settings, parameter, seed, each, version)) for each in numbers]


def _paired(first: int, second: int) -> int:
    """Return a different number for every pair, by Cantor's pairing."""
    return (first + second) * (first + second + 1) // 2 + second


def _stream_number(label: int, item: int, version: int) -> int:
    """Return a different number for every label and batch item, which is small for small ones."""
    if version == 1:
        return _paired(label, item)
    return 4 * item + label if label < 3 else 4 * _paired(label - 3, item) + 3


def coding_layers(model: nn.Module) -> list[CodingLayer]:
    return [module for module in model.modules() if isinstance(module, CodingLayer)]


def is_portable(model: nn.Module) -> bool:
    """Tell whether the model predicts its priors in float64 while it codes, so that every machine gets the same."""
    return bool(getattr(model, "rcc_portable", True)) and all(layer.is_portable for layer in coding_layers(model))


def main_channels(model: nn.Module) -> list[Any]:
    """Return the channels other than those of hyper-latents."""
    return [layer for layer in coding_layers(model) if layer.kind != "posterior" and not layer.fixed_method]


def replace_layer(model: nn.Module, old: CodingLayer, new: CodingLayer) -> None:
    """Put ``new`` wherever ``model`` has ``old``, with its mode, seed, label and role, and on the model's device."""
    new.seed, new.label, new.simulate = old.seed, old.label, old.simulate
    new.fixed_method, new.is_portable = old.fixed_method, old.is_portable
    new.train(old.training).to(next(chain(model.parameters(), model.buffers()), torch.empty(0)).device)
    for parent in list(model.modules()):
        for name in [name for name, child in child_table(parent).items() if child is old]:
            child_table(parent)[name] = new


def configure(
    model: nn.Module,
    *,
    seed: int | None = None,
    simulate: bool | None = None,
    quality: float | None = None,
    **settings: Any,
) -> None:
    """Change every channel in ``model``, or none if one of them refuses.

    Args:
        seed: The seed of the shared randomness.
        simulate: True keeps the cheap training noise in ``eval()`` mode, for validation.
        quality: Of a gated or calibrated model: from 1 to 8, where 4 is the rate that it was fitted to. A model that
            was trained for several lambdas has one whole quality for each.
        **settings: Any of ``method``, ``effort``, ``chunk_bits`` and ``extra_bits``. None changes nothing.
    """
    settings = {name: value for name, value in settings.items() if value is not None}
    unknown = settings.keys() - vars(Settings()).keys()
    if unknown:
        raise RCCError(f"unknown setting {min(unknown)!r}; choose from {', '.join(vars(Settings()))}")
    if seed is not None:
        check_integer("seed", seed, 0, LARGEST_SEED)
    layers = coding_layers(model)
    if settings and not layers:
        raise RCCError(f"{type(model).__name__} has no channel, so {min(settings)} cannot be set; convert it first")
    tunable = [layer for layer in layers if layer.quality is not None]
    if quality is not None:
        if not tunable:
            raise RCCError(f"{type(model).__name__} is not calibrated or gated, so it has no quality to configure")
        tunable[0].check_quality(quality)
    chosen = [layer.settings if layer.fixed_method else replace(layer.settings, **settings) for layer in layers]
    for layer, choice in zip(layers, chosen, strict=True):
        layer.check_settings(choice)
    for layer, choice in zip(layers, chosen, strict=True):
        layer.settings = choice
        layer.seed = layer.seed if seed is None else seed
        layer.simulate = layer.simulate if simulate is None else simulate
    if quality is not None:
        for layer in tunable:
            layer.quality = quality


@contextmanager
def configured(model: nn.Module, **changes: Any) -> Iterator[None]:
    """``configure`` the model and put it in ``eval()`` mode, for the length of a ``with`` block."""
    before = [(layer, layer.settings, layer.seed, layer.simulate, layer.quality) for layer in coding_layers(model)]
    modes = [(module, module.training) for module in model.modules()]
    configure(model, **changes)
    model.eval()
    try:
        yield
    finally:
        for layer, settings, seed, simulate, quality in before:
            layer.settings, layer.seed, layer.simulate, layer.quality = settings, seed, simulate, quality
        for module, training in modes:
            module.training = training
