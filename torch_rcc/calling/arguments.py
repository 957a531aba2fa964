"""The further arguments of a model's methods, such as the level of a variable-rate model.

A model keeps them in ``rcc_arguments``, by name, and each of its methods is given those that it takes. A tensor with
as many dimensions as the picture, and with sides, is a *map*: it is cut, padded and scaled along with the picture.
"""

import inspect
import json
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_rcc.calling.copies import Model, private_copy
from torch_rcc.calling.protocol import as_codec_model, stock_class_of, takes_quality
from torch_rcc.errors import ArgumentsRefused

Arguments = dict[str, Any]
METHODS = ("forward", "compress", "decompress")
_NAMED = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)


def signature_of(model: nn.Module, method: str) -> inspect.Signature:
    """Return the signature that the model's author gave ``method``, without ``self``."""
    is_derived = method != "forward" and as_codec_model(model).is_derived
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
    given, stored = names_of(signature)[: len(args)], as_codec_model(model).rcc_arguments
    picture = next(iter(args), None) if method != "decompress" else None
    found = {name: _fitted(value, picture) for name, value in taken_by(signature, stored).items() if name not in given}
    found.update(kwargs)
    if args and (missing := [name for name in required_names(signature) if name not in (*given, *found)]):
        example = json.dumps(dict.fromkeys(missing, 1))
        raise ArgumentsRefused(
            f"the {method} of {stock_class_of(model).__name__} needs the argument{'s' * (len(missing) > 1)} "
            f"{' and '.join(missing)}; give a value as in arguments={example}, or --arguments '{example}'"
        )
    return found


def checked(model: nn.Module, arguments: Mapping[str, Any] | None) -> Arguments:
    """Return the user's ``arguments`` as they will be read back from a file. Raise unless the model takes each."""
    if arguments is None:
        return {}
    if not isinstance(arguments, Mapping):
        raise ArgumentsRefused(f'arguments must be a dict, such as {{"level": 2}}, not {type(arguments).__name__}')
    methods = () if takes_quality(model) else [each for each in METHODS if _is_own(model, each)]
    signatures = [signature_of(model, method) for method in methods]
    known = dict.fromkeys(name for signature in signatures[:2] for name in names_of(signature)[1:])
    for name in arguments:
        is_first = any(names_of(signature)[:1] == [name] for signature in signatures)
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


def _storable(name: str, value: Any) -> Any:
    if isinstance(value, Tensor | np.ndarray):
        return torch.as_tensor(value).detach()
    try:
        return json.loads(json.dumps(value, default=np.generic.item))
    except (TypeError, ValueError):
        raise ArgumentsRefused(
            f"the argument {name} is a {type(value).__name__}, which no file can hold; give numbers, text, lists of "
            "them, or a tensor"
        ) from None


def is_map(value: Any, dimensions: int = 4) -> bool:
    """Tell whether ``value`` is a map: a tensor with ``dimensions`` axes and more than one spatial position."""
    return isinstance(value, Tensor) and value.ndim == dimensions and value.shape[2:].numel() > 1


def scaled_to(value: Tensor, size: Collection[int]) -> Tensor:
    """Return the map ``value``, resized to the sides ``size``."""
    return value if value.shape[2:] == tuple(size) else F.interpolate(value.float(), tuple(size)).to(value.dtype)


def fitted_to(model: Model, x: Tensor) -> Model:
    """Return a private copy whose maps have the size of ``x``, which its ``decompress`` could not work out."""
    model, arguments = private_copy(model), as_codec_model(model).rcc_arguments
    vars(model)["rcc_arguments"] = {name: _fitted(value, x) for name, value in arguments.items()}
    return model


def _fitted(value: Any, picture: Any) -> Any:
    if not (isinstance(value, Tensor) and isinstance(picture, Tensor)):
        return value
    if is_map(value, picture.ndim):
        value = scaled_to(value, picture.shape[2:])
        value = value if len(value) == len(picture) else value[:1].expand(len(picture), *value.shape[1:])
    return value.to(picture.device)
