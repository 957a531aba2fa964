"""The further arguments of a model's methods, such as the level of a variable-rate model.

A model keeps them in ``rcc_arguments``, by name, and each of its methods is given those that it takes.
"""

import inspect
import json
from collections import OrderedDict
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_rcc.adapter.calling import outline
from torch_rcc.adapter.calling.fitting import fitted_arguments
from torch_rcc.adapter.calling.protocol import arguments_of, stock_class_of, takes_quality
from torch_rcc.errors import ArgumentsRefused, RCCError

Arguments = dict[str, Any]
METHODS = ("forward", "compress", "decompress")
REFERENCE_FIRST = (
    "A codec sends the first argument of forward. If that is one that the decoder has too, such as a reference frame, "
    'wrap the model in one whose forward takes the new frame first; docs/tensors.md shows how, under "Shared tensors"'
)
_MOST_DEPTH = 12
_NAMED = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)


def signature_of(model: nn.Module, method: str) -> inspect.Signature:
    """Return the signature that the model's author gave ``method``, without ``self``."""
    is_derived = method != "forward" and getattr(model, "is_derived", False)
    function = getattr(type(model) if is_derived else stock_class_of(model), method, None)
    if function is None:  # it is set on the model itself, or is missing
        return inspect.signature(getattr(model, method, lambda: None))
    signature = inspect.signature(function)
    return signature.replace(parameters=list(signature.parameters.values())[1:])


def names_of(signature: inspect.Signature) -> list[str]:
    """Return the names of the parameters that can be given by name."""
    return [name for name, parameter in signature.parameters.items() if parameter.kind in _NAMED]


def required_names(signature: inspect.Signature) -> list[str]:
    return [name for name in names_of(signature) if signature.parameters[name].default is inspect.Parameter.empty]


def has_kind(signature: inspect.Signature, kind: Any) -> bool:
    return any(parameter.kind is kind for parameter in signature.parameters.values())


def taken_by(signature: inspect.Signature, values: Mapping[str, Any]) -> Arguments:
    """Return those of ``values`` that a function can be given by name."""
    takes_any, names = has_kind(signature, inspect.Parameter.VAR_KEYWORD), names_of(signature)
    return {name: value for name, value in values.items() if isinstance(name, str) and (takes_any or name in names)}


def completed(model: nn.Module, method: str, args: Collection[Any], kwargs: Mapping[str, Any]) -> Arguments:
    """Return ``kwargs``, with the model's arguments for whatever else ``method`` takes. Raise if one is missing."""
    signature = signature_of(model, method)
    given, x = names_of(signature)[: len(args)], next(iter(args), None)
    is_input = method != "decompress" and isinstance(x, Tensor)
    stored = fitted_arguments(model, x.shape, x.device) if is_input else arguments_of(model)  # type: ignore[union-attr]
    found = {name: value for name, value in taken_by(signature, stored).items() if name not in given}
    found.update(kwargs)
    if args and (missing := [name for name in required_names(signature) if name not in (*given, *found)]):
        example = json.dumps(dict.fromkeys(missing, 1))
        raise ArgumentsRefused(
            f"the {method} of {stock_class_of(model).__name__} needs the argument{'s' if len(missing) > 1 else ''} "
            f"{' and '.join(missing)}; give a value as in arguments={example}, or --arguments '{example}'. "
            "A second input is given as a tensor in arguments=, or to a codec as shared= if the decoder has it too"
        )
    return found


def checked(model: nn.Module, arguments: Mapping[str, Any] | None, title: str = "arguments") -> Arguments:
    """Return the user's ``arguments`` as they will be read back from a file. Raise unless the model takes each.

    NumPy's arrays become tensors, and its numbers Python's. Any other value arrives as it was given, or is refused.
    """
    if arguments is None:
        return {}
    if not isinstance(arguments, Mapping):
        raise ArgumentsRefused(f'{title} must be a dict, such as {{"level": 2}}, not {type(arguments).__name__}')
    methods = () if takes_quality(model) else [each for each in METHODS if _is_own(model, each)]
    signatures = [signature_of(model, method) for method in methods]
    known = dict.fromkeys(name for signature in signatures[:2] for name in names_of(signature)[1:])
    for name in arguments:
        is_first = any(names_of(signature)[:1] == [name] for signature in signatures)
        if is_first and len(names_of(signatures[0])) > 1 and name == names_of(signatures[0])[0]:
            raise ArgumentsRefused(f"{name} cannot be in {title}, since it is the input of forward. {REFERENCE_FIRST}")
        if is_first or not any(taken_by(signature, {name: None}) for signature in signatures):
            takes = f"it takes {', '.join(known)}" if known else "it takes none beside the picture and its quality"
            raise ArgumentsRefused(f"{stock_class_of(model).__name__} has no argument {name!r}; {takes}")
    return {name: _storable(name, value) for name, value in arguments.items()}


def _is_own(model: nn.Module, method: str) -> bool:
    """Tell whether the model has ``method``, other than from CompressAI's base classes.

    Those take no further arguments, though some pass any on.
    """
    function: Callable[..., Any] | None = getattr(stock_class_of(model), method, None)
    return function is not None and not function.__module__.startswith("compressai.models.base")


def _storable(name: str, value: Any, depth: int = 0) -> Any:
    if isinstance(value, Tensor | np.ndarray):
        return as_plain_tensor(value, f"the argument {name}", outline.DTYPES)
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if value is None or type(value) in (bool, float, str, torch.Size) or (type(value) is int and abs(value) < 2**60):
        return value
    if depth < _MOST_DEPTH and type(value) in (list, tuple):
        return type(value)(_storable(name, item, depth + 1) for item in value)
    if depth < _MOST_DEPTH and type(value) in (dict, OrderedDict):
        return {_storable(name, key, depth + 1): _storable(name, item, depth + 1) for key, item in value.items()}
    if type(value) is int and depth == 0:  # JSON holds one of any size
        return value
    raise ArgumentsRefused(
        f"the argument {name} {'holds' if depth else 'is'} a {type(value).__name__}, which no file can hold; give "
        "numbers, text or tensors, alone or in plain lists, tuples and dicts"
    )


def as_plain_tensor(value: Any, title: str, dtypes: Collection[str]) -> Tensor:
    """Return a tensor or an array as a dense tensor, of one of ``dtypes``. ``title`` is what an error calls it."""
    if not isinstance(value, Tensor | np.ndarray):
        raise RCCError(f"{title} must be a tensor or an array, not {type(value).__name__}")
    dtype = str(value.dtype).removeprefix("torch.") if isinstance(value, Tensor) else value.dtype.name
    if dtype not in dtypes:
        raise RCCError(f"{title} has the dtype {dtype}; convert it to one of {', '.join(dtypes)}")
    if isinstance(value, np.ma.MaskedArray):
        raise RCCError(f"{title} is a masked array, and a tensor has no mask; fill it first")
    if isinstance(value, np.ndarray):
        return torch.from_numpy(np.array(value, dtype, order="C"))
    if value.layout != torch.strided or value.is_nested or value.is_meta:
        raise RCCError(f"{title} must be a dense tensor that holds its values, not a sparse, nested or meta one")
    return value.detach()
