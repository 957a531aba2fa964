"""The import paths that pickles of release 0.2 name, and that have since moved. No other old path is kept.

These names are pickled too, and so stay where they are: every channel and ``plugin.RCC...`` class, ``ImageCodec``,
``calling.Inputs``, ``calibration.report.Report``, ``coding.settings.Settings``, ``plugin.interception.probe.Findings``,
``_Choice``, ``_blank`` and ``_blank_layer`` in ``plugin.conversion``, ``zoo.compact.CompactModel``, and the layers in
``zoo.compact2``.
"""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

# For each old module in ``zoo``: its new place there, and the new name of each class.
_MOVED = {
    "layers": ("shared.layers", {"Block": "ResidualBlock", "Conv": "Conv", "Depthwise": "Depthwise"}),
    "context": ("compact.context", {"ContextModel": "CompactContextModel"}),
    "transforms": ("compact.transforms", {"Analysis": "CompactAnalysis", "Synthesis": "CompactSynthesis"}),
    "rounding": ("compact.rounding", {"Rounding": "Rounding"}),
}


def _moved_class(place: str, names: dict[str, str], name: str) -> Any:
    if name not in names:
        raise AttributeError(name)
    return getattr(import_module(f"{__package__}.{place}"), names[name])


def keep_importable() -> None:
    """Register each old module, without importing torch."""
    for old, moved in _MOVED.items():
        module = sys.modules[f"{__package__}.{old}"] = ModuleType(f"{__package__}.{old}")
        vars(module)["__getattr__"] = partial(_moved_class, *moved)
