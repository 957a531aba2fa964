"""Telling whether two runs of a model differ by more than rounding, and where."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_rcc.channels.layer import CodingLayer
from torch_rcc.support.devices import has_fractions, in_double
from torch_rcc.support.nested import tensors_in, walk

Trace = dict[tuple[str, int], Tensor]  # each input and output of a module, by its title and the number of the call
TOLERANCE = 1e-3  # of a tensor's root mean square. Float32 stays a hundred times below it
_MOST_FLIPPED = 0.02  # the share of whole numbers, such as classes, that rounding may change


class Comparison(NamedTuple):
    """A value of a run, the one that it should be, and what to say if it is not.

    The two may differ by ``tolerance`` times the root mean square of ``wanted``, plus ``floor``.
    """

    found: Any
    wanted: Any
    fault: str = ""
    tolerance: float = TOLERANCE
    floor: float = 0.0

    def error(self) -> float:
        """Return the root mean square of the difference. For whole numbers it is the share that differs."""
        if not (isinstance(self.found, Tensor) and isinstance(self.wanted, Tensor)):
            return float(type(self.found) is not type(self.wanted) or self.found != self.wanted)
        found, wanted = self.found.cpu(), self.wanted.cpu()
        if found.shape != wanted.shape or not torch.equal(found.isfinite(), wanted.isfinite()):
            return math.inf
        return _size(in_double(found) - in_double(wanted)) if has_fractions(wanted) else _size(found != wanted) ** 2

    def fails(self, spare: float = 0.0) -> bool:
        """Tell whether the error is too large, even with ``spare`` added to what is allowed."""
        allowed = _MOST_FLIPPED
        if isinstance(self.wanted, Tensor) and has_fractions(self.wanted):
            allowed = max(self.tolerance, rounding_of(self.wanted)) * _size(self.wanted.cpu()) + max(self.floor, 1e-7)
        return self.error() > allowed + spare


def rounding_of(x: Tensor) -> float:
    """Return the relative error that a whole network may gather in the precision of ``x``."""
    return math.sqrt(torch.finfo(x.dtype).eps)


def _size(x: Tensor) -> float:
    return float(in_double(x).abs().nan_to_num(0, 0).square().sum() / max(x.numel(), 1)) ** 0.5


def trace_modules(model: nn.Module, trace: Trace) -> None:
    """Make every module of a model's copy note its first input and its first output in ``trace``."""

    def note(title: str, values: Any) -> None:
        if (tensor := next(tensors_in(values), None)) is not None:
            trace[title, sum(each == title for each, _ in trace)] = tensor.detach().clone()

    for name, module in model.named_modules():
        if name and not isinstance(module, CodingLayer | torch.jit.ScriptModule):
            module.register_forward_pre_hook(lambda _, inputs, name=name: note(f"input of {name}", inputs))
            module.register_forward_hook(lambda _, __, output, name=name: note(f"output of {name}", output))


def where_traces_part(ours: Trace, theirs: Trace) -> str:
    """Return a clause that names the first module at which two runs differ, or nothing if they share none."""
    last_alike = None
    for key in [key for key in theirs if key in ours]:
        if Comparison(ours[key], theirs[key]).fails():
            return f"; the two first differ in the {key[0]}"
        last_alike = key[0]
    return f"; the two agree up to the {last_alike}, and part in the code after it" if last_alike else ""


def changed_attributes(fresh: nn.Module, used: nn.Module) -> list[str]:
    """Return the names of the attributes, buffers and parameters whose numbers differ between two copies of a model."""
    before, changed = _numbers_by_attribute(fresh), []
    for name, numbers in _numbers_by_attribute(used).items():
        earlier = before.get(name, [])
        if len(earlier) != len(numbers) or any(
            Comparison(*pair).error() for pair in zip(numbers, earlier, strict=True)
        ):
            changed.append(name)
    return changed


def _numbers_by_attribute(model: nn.Module) -> dict[str, list[Any]]:
    found: dict[str, list[Any]] = {}
    for name, module in model.named_modules():
        if not isinstance(module, CodingLayer):
            for path, item in walk(vars(module), skips_numbers=True):
                if isinstance(item, Tensor | int | float) and not path[0].startswith("rcc_"):
                    key = path[1] if path[0] in ("_buffers", "_parameters") else path[0]
                    found.setdefault(f"{name}.{key}".lstrip("."), []).append(item)
    return found
