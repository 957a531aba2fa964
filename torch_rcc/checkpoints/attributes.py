"""The settings of a model that are in no ``state_dict``: plain attributes, and the arguments of its methods.

A checkpoint of a user's class stores them, so that the model comes back as it was saved, whatever options its class is
then given.
"""

import base64
import math
import re
import warnings
import zlib
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from torch_rcc.adapter import ModelAdapter, arguments_of, outline, stock_class_of
from torch_rcc.channels import configured
from torch_rcc.channels.layer import CodingLayer
from torch_rcc.coding.settings import Settings
from torch_rcc.errors import RCCError
from torch_rcc.support.binary import inflate
from torch_rcc.support.copies import copy_of
from torch_rcc.support.generators import OwnGenerator
from torch_rcc.support.nested import walk
from torch_rcc.support.torch_internals import unsaved_buffers

Attributes = dict[str, dict[str, Any]]  # by the name of the module, and then of the attribute

# Attributes that are never stored as settings.
_NOT_SETTINGS = {"is_named_by_user", "rcc_arguments", "rcc_metric", "training_fault", "has_checkpoints", "calibration"}
_NOT_SETTINGS |= {"entropy_coder"}
_OF_CHANNELS = ("quality", "sharpness", "fixed_method", "max_scale")
_OF_EVERY_MODULE = {*vars(nn.Module()), "inplace"}
_MOST_VALUES, _MOST_BYTES = 1 << 12, 1 << 28  # for one setting, and for all of them with the arguments
_TRIED_SIDES, _MOST_TRIED_VALUES = (128, 256, 64, 512), 1 << 22


def packed_settings(model: nn.Module, with_channels: bool) -> str:
    """Return the model's plain attributes and its arguments as text. ``with_channels`` adds its channels' settings."""
    attributes = {name: dict(_settings_of(module, with_channels)) for name, module in model.named_modules()}
    if inputs := ModelAdapter(model).found_inputs():
        attributes[""]["rcc_inputs"] = inputs.as_record()
    contents = {name: found for name, found in attributes.items() if found}, dict(arguments_of(model))
    return base64.b64encode(zlib.compress(outline.to_streams(contents)[0])).decode()


def unpacked_settings(text: str) -> tuple[Attributes, dict[str, Any]]:
    """Undo ``packed_settings``, and return the attributes and the arguments."""
    try:
        attributes, arguments = outline.from_streams([inflate(base64.b64decode(text), _MOST_BYTES, "")], _MOST_BYTES)
        return {name: dict(values) for name, values in attributes.items()}, dict(arguments)
    except (ValueError, TypeError, AttributeError):
        raise RCCError("its record of the model's settings is damaged") from None


def restore(model: nn.Module, attributes: Attributes, options: Collection[str]) -> None:
    """Give a newly built ``model`` the saved attributes, but for those that its own ``forward`` keeps up to date."""
    modules, changes = dict(model.named_modules()), {}
    if "rcc_inputs" in attributes.get("", ()):  # first, since the trials below use it
        vars(model)["rcc_inputs"] = attributes[""]["rcc_inputs"]
    for name in attributes.keys() & modules.keys():
        present = dict(_settings_of(modules[name], with_channels=True))
        for key, value in attributes[name].items():
            # A file may change a setting or add one. It may not replace a method, a layer or a weight.
            is_free = key in present or (
                key not in modules[name].state_dict() and _is_plain(getattr(modules[name], key, None))
            )
            if is_free and not key.startswith("__") and not (key in present and _are_equal(present[key], value)):
                changes[name, key] = value
    for name, key in changes.keys() - (_caches_of(model) if changes else set()):
        if not name and key in options:
            warnings.warn(
                f"the option {key} gives way to the value that was saved, {changes[name, key]!r}", stacklevel=2
            )
        value = changes[name, key]
        is_coding = isinstance(modules[name], CodingLayer) and key == "settings"
        setattr(modules[name], key, Settings(**value) if is_coding else value)


def _settings_of(module: nn.Module, with_channels: bool) -> Iterator[tuple[str, Any]]:
    if isinstance(module, CodingLayer):
        if with_channels:
            yield "settings", vars(module.settings)
            yield from ((key, getattr(module, key)) for key in _OF_CHANNELS if hasattr(module, key))
        return
    is_torchs = stock_class_of(module).__module__.startswith("torch.")
    for key, value in (vars(module) | unsaved_buffers(module)).items():
        if (
            key not in _OF_EVERY_MODULE
            and key not in _NOT_SETTINGS
            and not (is_torchs and key[0] == "_")
            and _is_plain(value)
            and not _names_a_device(key, value)
        ):
            yield key, value


def _names_a_device(key: str, value: Any) -> bool:
    """Tell whether an attribute says where the model runs, which is no setting.

    Torch also takes plain words such as "lazy" and "mps" for devices. A word counts only if this machine has such a
    device, or under a name such as "device".
    """
    if not isinstance(value, str):
        return False
    try:
        device = torch.device(value)
    except RuntimeError:
        return False
    if device.type == "cuda" or device.index is not None or re.search(r"device|(^|_)dev$", key.lower()):
        return True
    backend: Any = getattr(torch, device.type, None)
    return hasattr(backend, "is_available") and backend.is_available()


def _is_plain(value: Any) -> bool:
    """Tell whether ``value`` is small and made of numbers, text and tensors."""
    parts = [part for _, part in walk(value)]
    if any(isinstance(part, bytes | nn.Parameter) or getattr(part, "grad_fn", None) for part in parts):
        return False
    try:
        is_small = sum(part.numel() if isinstance(part, Tensor) else 1 for part in parts) <= _MOST_VALUES
        return is_small and len(outline.to_streams(value)[0]) <= 16 * _MOST_VALUES
    except (RCCError, RuntimeError, OverflowError):
        return False


def _are_equal(first: Any, second: Any) -> bool:
    return outline.to_streams(first) == outline.to_streams(second)


@torch.no_grad()
def _caches_of(model: nn.Module) -> set[tuple[str, str]]:
    """Return the attributes that change when pictures of two sizes pass through a copy of ``model``."""
    model = copy_of(model)

    def state() -> dict[tuple[str, str], list[bytes]]:
        found = ((name, _settings_of(module, with_channels=False)) for name, module in model.named_modules())
        return {(name, key): outline.to_streams(value) for name, pairs in found for key, value in pairs}

    states, adapter = [state()], ModelAdapter(model)
    for side in _TRIED_SIDES:
        inputs = adapter.guessed_input(side)
        if len(states) > 1 and math.prod(inputs.shape()) > _MOST_TRIED_VALUES:
            break
        with suppress(Exception), configured(model, simulate=True), OwnGenerator(0):  # it need not take every size
            adapter.forward(inputs.example(model))
            states.append(state())
        if len(states) > 2 or inputs.dimensions > 2:
            break
    return {key for later in states for key in later.keys() | states[0].keys() if later.get(key) != states[0].get(key)}
