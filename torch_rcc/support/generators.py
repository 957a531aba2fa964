"""Drawing random numbers without touching torch's global generator, which other threads may be training with."""

from functools import cache
from types import FunctionType
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_rcc.support.torch_internals import parameters_of

_FILLS = {"rand_like": Tensor.uniform_, "randn_like": Tensor.normal_}  # in torch 2.6 these take no generator


class OwnGenerator(TorchFunctionMode):
    """A context in which this thread's random numbers come from a private generator with this ``seed``."""

    def __init__(self, seed: int) -> None:
        super().__init__()
        self._seed, self._generators = seed, dict[torch.device, torch.Generator]()

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(function, "__name__", ""), kwargs or {}
        if kwargs.get("generator") is not None:
            return function(*args, **kwargs)
        if name in _FILLS:
            result = torch.empty_like(*args, **{key: value for key, value in kwargs.items() if key != "generator"})
            _FILLS[name](result.detach(), generator=self._generator_on(result.device))  # type: ignore[operator]
            return result
        if "generator" in kwargs or (not isinstance(function, FunctionType) and _takes_generator(name)):
            tensors = [each for each in (*args, *kwargs.values()) if isinstance(each, Tensor)]
            device = kwargs.get("device") or (tensors[0].device if tensors else torch.empty(0).device)
            kwargs = kwargs | {"generator": self._generator_on(torch.device(device))}
        return function(*args, **kwargs)

    def _generator_on(self, device: torch.device) -> torch.Generator:
        if device not in self._generators:
            try:
                self._generators[device] = torch.Generator(device).manual_seed(self._seed)
            except RuntimeError:  # this device draws on the CPU, or has no values
                self._generators[device] = self._generator_on(torch.device("cpu"))
        return self._generators[device]


@cache
def _takes_generator(name: str) -> bool:
    operator: Any = None if name.startswith("__") else getattr(torch.ops.aten, name, None)
    overloads = [getattr(operator, each) for each in operator.overloads()] if hasattr(operator, "overloads") else []
    return any(argument.name == "generator" for overload in overloads for argument in parameters_of(overload))
