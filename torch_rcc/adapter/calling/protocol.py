"""What a model says of itself, through attributes that are all optional. ``adapter/`` has the rest."""

import dis
import inspect
from collections.abc import Mapping
from functools import cache
from types import CodeType
from typing import Any

from torch import nn

from torch_rcc.adapter.calling.inputs import Inputs
from torch_rcc.support.torch_internals import has_forward_hooks


def takes_quality(model: nn.Module) -> bool:
    """Tell whether a model's methods take a quality as their last argument, as those of our architectures do."""
    return bool(getattr(model, "qualities", 0))


def arguments_of(model: nn.Module) -> Mapping[str, Any]:
    """Return the further arguments of the model's methods, by name."""
    return getattr(model, "rcc_arguments", {})


def known_inputs(model: nn.Module) -> Inputs | None:
    """Return the smallest input that conversion or examination has found for the model, if either has run."""
    return getattr(model, "smallest_input", None)


def saved_inputs(model: nn.Module) -> Inputs | None:
    """Return the smallest input that the model's checkpoint records. A search tries it first."""
    return Inputs.from_record(getattr(model, "rcc_inputs", None))


def has_coding_methods(model: object) -> bool:
    """Tell whether a model has ``compress`` and ``decompress``. One that only raises, or is empty, does not count."""
    return all(_does_work(getattr(model, name, None)) for name in ("compress", "decompress"))


def _does_work(method: Any) -> bool:
    code = getattr(inspect.unwrap(method), "__code__", None)
    if code is None:
        return callable(method) and not isinstance(method, nn.Module)
    return _returns_a_result(code)


@cache
def _returns_a_result(code: CodeType) -> bool:
    opnames = [each.opname for each in dis.get_instructions(code)]
    return any(each.startswith("RETURN") for each in opnames) and any(
        each.startswith(("CALL", "LOAD_F")) for each in opnames
    )


def is_foreign(module: nn.Module) -> bool:
    """Tell whether a module's class is the user's, and not that of torch, CompressAI or this package."""
    return stock_class_of(module).__module__.partition(".")[0] not in ("torch", "compressai", "torch_rcc")


def is_all_ours(model: nn.Module) -> bool:
    """Tell whether a model is one of our architectures, with none of the user's layers or hooks."""
    packages = {type(module).__module__.partition(".")[0] for module in model.modules()}
    return (
        takes_quality(model) and packages <= {"torch", "torch_rcc"} and not any(map(has_forward_hooks, model.modules()))
    )


def stock_class_of(module: nn.Module) -> type:
    """Return the class of ``module`` before any conversion."""
    return getattr(module, "stock_class", None) or type(module)
