"""Importing and building a model's class that the user names. A name that comes from a file is never imported."""

import importlib
import re
from collections.abc import Callable
from typing import Any

from torch import nn

from torch_rcc.adapter import stock_class_of
from torch_rcc.checkpoints.old_compressai import advice_on
from torch_rcc.errors import RCCError

Factory = Callable[..., nn.Module]


def is_import_path(architecture: str) -> bool:
    return ":" in architecture


def import_path_of(model: nn.Module) -> str:
    kind = stock_class_of(model)
    return f"{kind.__module__}:{kind.__qualname__}"


def build_named(architecture: str | Factory, options: dict[str, Any]) -> nn.Module:
    """Build a model from a class, a function that returns one, or ``"package.module:Name"`` for either."""
    factory: Any = imported(architecture) if isinstance(architecture, str) else architecture
    if isinstance(factory, nn.Module) or not callable(factory):
        raise RCCError(f"architecture must be a class, or a function that builds a model, not {type(factory).__name__}")
    title = getattr(factory, "__name__", "the architecture")
    try:
        model = factory(**options)
    except Exception as error:  # the user's code can raise anything
        raise RCCError(f"{title} cannot be built with the options {options}: {error!r}{advice_on(error)}") from error
    if not isinstance(model, nn.Module):
        raise RCCError(f"{title} gives a {type(model).__name__}, not a model")
    model.is_named_by_user = True  # type: ignore[assignment]
    return model


def imported(path: str) -> Any:
    """Import and return what ``"package.module:Name"`` names."""
    if not (match := re.fullmatch(r"(\w[\w.]*):([\w.]+)", path)):
        raise RCCError(f"{path!r} does not name a class or a function; write package.module:Name")
    try:
        found: Any = importlib.import_module(match[1])
    except Exception as error:  # the user's code can raise anything
        raise RCCError(f"cannot import {match[1]}: {error}{advice_on(error)}") from error
    for name in match[2].split("."):
        if not hasattr(found, name):
            raise RCCError(f"{match[1]} has no {match[2]}")
        found = getattr(found, name)
    return found
