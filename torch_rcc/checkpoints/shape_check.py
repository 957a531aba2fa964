"""Checking a checkpoint's shapes before its model is built, since a small file can describe a huge one."""

from dataclasses import replace
from importlib import import_module
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_rcc.architectures import architecture_named
from torch_rcc.checkpoints.descriptions import ModelDescription
from torch_rcc.checkpoints.state_dicts import Weights, fitted_to, split_gates
from torch_rcc.errors import RCCError

_FACTORIES = (torch.empty, torch.zeros, torch.ones, torch.eye, torch.rand, torch.randn)
_MOST_VALUES = 1 << 12


class _LargeTensorsTakeNoMemory(TorchFunctionMode):
    """Puts large new tensors on the meta device. Small ones stay real, as CompressAI's constructors use some values."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if (
            function in _FACTORIES
            and (placeholder := function(*args, **kwargs | {"device": "meta"})).numel() > _MOST_VALUES
        ):
            return placeholder
        if any(isinstance(value, Tensor) and value.is_meta for value in args):
            args = [value.to("meta") if isinstance(value, Tensor) else value for value in args]
        return function(*args, **kwargs)


def check_shapes(description: ModelDescription, weights: Weights) -> None:
    """Raise unless ``weights`` fit the described model, without allocating that model's large tensors."""
    for name, value in weights.items():
        if value.layout != torch.strided or value.untyped_storage().nbytes() < value.nbytes:
            raise RCCError(f"{name} has shape {tuple(value.shape)}, and the file does not hold that many values")
    widest = max((side for value in weights.values() if value.numel() for side in value.shape), default=0)
    for name, value in description.options.items():
        for number in value if isinstance(value, list) else [value]:
            if isinstance(number, int | float) and number > (len(weights) if name == "depths" else widest):
                raise RCCError(f"it gives {name} as {number}, and holds no weights of that shape")
    is_ours = architecture_named(description.architecture).is_ours
    if is_ours and description.channel == "rounding":  # its tables have a fixed size, so they need no check
        description = replace(description, channel="gaussian")
        weights = {name: value for name, value in weights.items() if not name.startswith("channel.")}
    if not is_ours:
        import_module("torch_rcc.plugin")  # tensors that CompressAI makes on import must not be meta tensors
    with _LargeTensorsTakeNoMemory():
        meta_model = description.bare()
    fitted_to(meta_model, split_gates(weights)[0])
