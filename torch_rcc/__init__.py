"""Reverse channel coding for PyTorch and CompressAI.

Names load on first use, so that the command line starts without importing torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torch_rcc.errors import IncompleteStringError, RCCError
from torch_rcc.support import forks  # noqa: F401 (it notes which process this is)
from torch_rcc.support.old_paths import keep_importable
from torch_rcc.support.versions import check_numpy

if TYPE_CHECKING:
    from torch_rcc import plugin, sampling
    from torch_rcc.calibration import calibrate
    from torch_rcc.channels import GatedChannel, GaussianChannel, PosteriorChannel, UniformChannel, configure
    from torch_rcc.checkpoints.loading import load_model
    from torch_rcc.checkpoints.saving import save_model
    from torch_rcc.codecs.diffusion.codec import DiffusionCodec
    from torch_rcc.codecs.image.codec import ImageCodec
    from torch_rcc.codecs.image.pillow_plugin import register_pillow
    from torch_rcc.codecs.tensor.codec import TensorCodec
    from torch_rcc.evaluation.api import bd_rate, evaluate
    from torch_rcc.plugin import convert

__all__ = [
    "DiffusionCodec",
    "GatedChannel",
    "GaussianChannel",
    "ImageCodec",
    "IncompleteStringError",
    "PosteriorChannel",
    "RCCError",
    "TensorCodec",
    "UniformChannel",
    "bd_rate",
    "calibrate",
    "configure",
    "convert",
    "evaluate",
    "load_model",
    "plugin",
    "register_pillow",
    "sampling",
    "save_model",
]

_HOMES = {
    "GatedChannel": "channels",
    "GaussianChannel": "channels",
    "PosteriorChannel": "channels",
    "UniformChannel": "channels",
    "configure": "channels",
    "calibrate": "calibration",
    "convert": "plugin",
    "evaluate": "evaluation.api",
    "bd_rate": "evaluation.api",
    "ImageCodec": "codecs.image.codec",
    "TensorCodec": "codecs.tensor.codec",
    "register_pillow": "codecs.image.pillow_plugin",
    "DiffusionCodec": "codecs.diffusion.codec",
    "load_model": "checkpoints.loading",
    "save_model": "checkpoints.saving",
}

check_numpy()
keep_importable()


def __getattr__(name: str) -> Any:
    if name in ("plugin", "sampling"):
        return import_module(f"torch_rcc.{name}")
    if name in _HOMES:
        return getattr(import_module(f"torch_rcc.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'torch_rcc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
