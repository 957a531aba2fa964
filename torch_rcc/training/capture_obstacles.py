"""Finding what keeps a training step from being captured as a CUDA graph.

A graph repeats the device's kernels and nothing else. A step that waits for the device fails to be captured. Worse, one
that does something else on the host is captured without an error, and then repeats its first choices for good.
"""

import pickle
import random
import traceback
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_rcc.support.nested import tensors_in
from torch_rcc.support.torch_internals import TorchDispatchMode, buffer_table, parameter_table, storage_key, written_by

_aten = torch.ops.aten
_INDEXING = (_aten.index, _aten.index_put, _aten.index_put_)
_READING_TAGS = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


class ObstacleWatcher(TorchDispatchMode):
    """Watches the step of ``model`` that runs in a ``with`` block.

    Attributes:
        obstacle: A clause that names the first thing which a graph could not repeat, or None.
    """

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self._model = model
        self.obstacle: str | None = None

    def __enter__(self) -> "ObstacleWatcher":
        self._before, self._generators = _attributes_of(self._model), _generator_states()
        return super().__enter__()

    def __exit__(self, *error: Any) -> None:
        super().__exit__(*error)
        if _generator_states() != self._generators:
            self.obstacle = self.obstacle or "it draws random numbers from Python or NumPy"
        for name, value in _attributes_of(self._model).items():
            if name not in self._before or self._before[name].identity != value.identity:
                self.obstacle = self.obstacle or f"it assigns to {name} in every step"

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = operator(*args, **kwargs or {})
        if self.obstacle is None and (action := _host_action(operator, args, kwargs or {}, result)):
            self.obstacle = f"it {action}{_where()}"
        return result


def _host_action(operator: Any, args: Any, kwargs: Any, result: Any) -> str | None:
    """Return what a call of one of torch's operators does on the host, or None if a graph can repeat it."""
    given, made = list(tensors_in((args, kwargs))), list(tensors_in(result))
    if all(each.is_cpu for each in given + made):
        if torch.Tag.nondeterministic_seeded in operator.tags:
            return "draws random numbers on the CPU"
        return "changes a tensor on the CPU" if written_by(operator, args, kwargs) else None
    if operator.overloadpacket in _INDEXING:
        is_read = any(index.dtype == torch.bool for index in tensors_in(args[1]))
    else:
        is_read = bool(_READING_TAGS.intersection(operator.tags))
    if is_read or any(each.is_cpu and each.ndim for each in made) or (made and made[0].is_cpu):
        return "reads a value on the host"
    is_copy = operator.overloadpacket in (_aten._to_copy, _aten.copy_)
    if operator.overloadpacket is _aten.lift_fresh or any(each.is_cpu and (each.ndim or is_copy) for each in given):
        return "sends a tensor to the device"
    return None


def _where() -> str:
    """Name the innermost line of the running code that is neither torch's nor this module's."""
    torch_folder = Path(torch.__file__).parent
    for frame in reversed(traceback.extract_stack()):
        if frame.filename != __file__ and torch_folder not in Path(frame.filename).parents:
            return f", at line {frame.lineno} of {Path(frame.filename).name}"
    return ""


def _generator_states() -> bytes:
    return pickle.dumps((random.getstate(), np.random.get_state()))


class _Attribute(NamedTuple):
    """A number's value or a tensor's memory. Holding that ``memory`` keeps another tensor from getting its place."""

    identity: str | int
    memory: Tensor | None = None


def _attributes_of(model: nn.Module) -> dict[str, _Attribute]:
    """Return the numbers and tensors that the model's modules hold, by their names."""
    found = {}
    for path, module in model.named_modules():
        for name, value in (vars(module) | parameter_table(module) | buffer_table(module)).items():
            key = f"{path}.{name}".lstrip(".")
            if isinstance(value, Tensor):
                found[key] = _Attribute(storage_key(value), value.detach())
            elif isinstance(value, int | float):
                found[key] = _Attribute(repr(value))
    return found
