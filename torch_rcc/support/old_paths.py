"""The import paths that users' pickles name. A pickle stores where each class was, so those paths must keep working.

``tests/golden/test_pickles.py`` pickles a model of every route, and holds this file against what it finds. When a
module in ``PICKLED_MODULES`` moves, add its old path to ``_MOVED``.
"""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

PICKLED_MODULES = (
    "adapter.calling.inputs",
    "adapter.forward_codec.coder",
    "calibration.report",
    "channels.calibrated",
    "channels.gated",
    "channels.gaussian",
    "channels.posterior",
    "channels.uniform",
    "codecs.diffusion.codec",
    "codecs.diffusion.model",
    "codecs.image.codec",
    "codecs.tensor.codec",
    "coding.defaults",
    "coding.settings",
    "metrics.distortions",
    "plugin.bottleneck",
    "plugin.conditional",
    "plugin.conversion",
    "plugin.interception.forward_call",
    "plugin.interception.probe",
    "plugin.latent_codecs",
    "zoo.compact.context",
    "zoo.compact.model",
    "zoo.compact.rounding",
    "zoo.compact.transforms",
    "zoo.compact2.context",
    "zoo.compact2.hyper",
    "zoo.compact2.model",
    "zoo.compact2.quality",
    "zoo.compact2.transforms",
    "zoo.shared.layers",
)

# The new place of each module that has moved.
_MOVED = {
    "calling": "adapter.calling",
    "calling.inputs": "adapter.calling.inputs",
    "codec": "codecs",
    "codec.image_codec": "codecs.image.codec",
    "codec.tensor_codec": "codecs.tensor.codec",
    "diffusion": "codecs.diffusion",
    "diffusion.codec": "codecs.diffusion.codec",
    "diffusion.model": "codecs.diffusion.model",
    "forward_codec": "adapter.forward_codec",
    "forward_codec.coder": "adapter.forward_codec.coder",
    "zoo.context": "zoo.compact.context",
    "zoo.layers": "zoo.shared.layers",
    "zoo.rounding": "zoo.compact.rounding",
    "zoo.transforms": "zoo.compact.transforms",
}
# The new name of each class that was renamed when it moved.
_RENAMED = {
    "Analysis": "CompactAnalysis",
    "Block": "ResidualBlock",
    "ContextModel": "CompactContextModel",
    "Synthesis": "CompactSynthesis",
}


def _moved_class(place: str, name: str) -> Any:
    if not name[0].isupper():  # tools that inspect every module must not make this import torch
        raise AttributeError(name)
    return getattr(import_module(f"torch_rcc.{place}"), _RENAMED.get(name, name))


def keep_importable() -> None:
    """Register a small module under each old path. It imports the new one when a class is asked of it."""
    for old, new in _MOVED.items():
        module = sys.modules[f"torch_rcc.{old}"] = ModuleType(f"torch_rcc.{old}")
        vars(module)["__getattr__"] = partial(_moved_class, new)
