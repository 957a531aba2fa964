"""Describing a model's layers apart from its weights, since an added activation changes pictures but no weight."""

import inspect
from functools import cache
from typing import Any

from torch import nn

from torch_rcc.adapter import stock_class_of
from torch_rcc.channels.layer import CodingLayer

_WITHOUT_EFFECT = (nn.Identity, nn.Sequential, nn.ModuleList, nn.ModuleDict, nn.ParameterList, nn.ParameterDict)
_IGNORED_ATTRIBUTES = ("training", "inplace", "rcc_metric")


def bare_layers(model: nn.Module) -> list[str]:
    """Describe each layer that has no weights and that acts when coding.

    Files and checkpoints depend on these descriptions, so they leave out all that a library's next release may change.
    """
    found = []
    for name, layer in model.named_modules():
        kind, package = type(layer).__name__, type(layer).__module__.partition(".")[0]
        if package in ("compressai", "torch_rcc") or isinstance(layer, _WITHOUT_EFFECT) or "Drop" in kind:
            continue
        if not (*layer.children(), *layer.parameters(), *layer.buffers()):
            numbers = sorted(value for value in vars(layer).values() if type(value) is float and package == "torch")
            found.append(" ".join([name, kind, *map(repr, numbers)]))
    return found


def text_settings(model: nn.Module) -> list[str]:
    """Describe each setting of torch's layers that is text and not the default, such as an ``Upsample``'s mode."""
    found = []
    for name, layer in model.named_modules():
        for key, default in _text_defaults(type(layer)).items():  # type: ignore[arg-type]
            if isinstance(value := vars(layer).get(key), str) and value != default:
                found.append(f"{name} {key} {value}")
    return found


@cache
def _text_defaults(kind: type) -> dict[str, Any]:
    base = next(each for each in kind.__mro__ if each.__module__.startswith("torch.nn."))
    parameters = inspect.signature(base.__init__).parameters  # type: ignore[misc]
    return {name: each.default for name, each in sorted(parameters.items()) if each.default is not each.empty}


def difference(model: nn.Module, rebuilt: nn.Module) -> str | None:
    """Say how ``model`` differs from ``rebuilt``, a new model of a known architecture. Return None if it does not."""
    ours, theirs = dict(model.named_modules()), dict(rebuilt.named_modules())
    for name in sorted(ours.keys() ^ theirs.keys()):
        return f"it has the layer {name}" if name in ours else f"it lacks the layer {name}"
    for name, layer in ours.items():
        usual, title = theirs[name], name or "the model"
        kind, usual_kind = stock_class_of(layer), stock_class_of(usual)
        if repr(kind) != repr(usual_kind):  # by name, since CompressAI defines some classes anew each time
            return f"{title} is a {kind.__name__}, not a {usual_kind.__name__}"
        if replaced := [key for key in vars(layer).keys() - vars(usual).keys() if callable(getattr(usual, key, None))]:
            return f"{title} has its own {replaced[0]}"
        if isinstance(layer, CodingLayer):
            continue
        for key, value in vars(usual).items():
            is_setting = isinstance(value, int | float | str | tuple) and not key.startswith("_")
            if is_setting and key not in _IGNORED_ATTRIBUTES and getattr(layer, key, None) != value:
                return f"the {key} of {title} is {getattr(layer, key, None)}, not {value}"
    return None
