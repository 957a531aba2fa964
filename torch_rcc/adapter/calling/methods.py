"""Calling a model's ``forward``, ``compress`` and ``decompress``, and finding the main tensor in what they return.

That tensor is called the *picture* throughout this package, also where it holds sound or features.
"""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from torch import Tensor, nn

from torch_rcc.adapter.calling.arguments import (
    Arguments,
    completed,
    has_kind,
    names_of,
    required_names,
    signature_of,
    taken_by,
)
from torch_rcc.adapter.calling.keyed_tuples import KeyedTuple
from torch_rcc.adapter.calling.protocol import arguments_of, takes_quality
from torch_rcc.errors import DecompressFailed, ModelRefused, described, is_out_of_memory
from torch_rcc.support.nested import fields_of, walk


def forward(model: nn.Module, x: Tensor, *quality: Any) -> Any:
    """Call the model on ``x``, with the stored arguments that its ``forward`` takes."""
    return model(x, *quality, **_with_arguments(model, "forward", (x, *quality), {}))


def own_forward(model: Any, x: Tensor) -> Any:
    """Call the ``forward`` that the model's author wrote. That of a converted model may run its coding methods."""
    return getattr(model, "own_forward", model)(x, **completed(model, "forward", [x], {}))


def compress(model: Any, x: Tensor, *quality: Any) -> Any:
    """Call the model's ``compress`` on ``x``, with the stored arguments that it takes."""
    return model.compress(x, *quality, **_with_arguments(model, "compress", (x, *quality), {}))


def decompress(model: nn.Module, coded: Any, *quality: Any) -> Tensor:
    """Give ``decompress`` the result of ``compress``, and return the picture."""
    return picture_in(whole_output(model, coded, *quality))


def whole_output(model: Any, coded: Any, *quality: Any) -> Any:
    """Give ``decompress`` the result of ``compress``, and return all that it returns."""

    def call(*args: Any, **kwargs: Any) -> Any:
        return model.decompress(*args, *quality, **_with_arguments(model, "decompress", (*args, *quality), kwargs))

    return call_with_coded(call, model, coded)


def call_with_coded(call: Callable[..., Any], model: nn.Module, coded: Any) -> Any:
    """Pass the result of the model's ``compress`` to ``call``, which takes what the model's ``decompress`` takes.

    A signature does not show whether it wants a dict of one key or just the value in it, so both are tried.
    """
    args, kwargs = decompress_arguments(model, coded)
    _check_names(model, coded, args, kwargs)
    if not (isinstance(coded, Mapping) and len(coded) == len(args) == 1):
        return call(*args, **kwargs)
    (value,) = coded.values()
    try:
        return call(*args, **kwargs)
    except Exception as error:  # the user's code can raise anything on the wrong one
        with suppress(Exception):
            return call(value if args[0] is coded else coded, **kwargs)
        raise error from error.__cause__


def _check_names(model: nn.Module, coded: Any, args: list[Any], kwargs: Arguments) -> None:
    """Raise if ``decompress`` lacks an argument that ``compress`` seems to return under another name."""
    signature, fields = signature_of(model, "decompress"), fields_of(coded) or {}
    known = {*names_of(signature)[: len(args)], *kwargs, *arguments_of(model)}
    known.update(names_of(signature_of(model, "compress"))[1:], names_of(signature_of(model, "forward"))[1:])
    missing = [name for name in required_names(signature) if name not in known]
    spare = [str(name) for name in fields if name not in names_of(signature) and name not in ("strings", "shape")]
    if missing and spare:
        raise ModelRefused(
            f"its decompress takes {' and '.join(missing)}, and its compress returns {' and '.join(spare)} instead. "
            "The two are matched by name, so rename one, or override compress in a subclass to return that name. "
            "If the value does not come from compress, give it in arguments="
        )


def round_trip(model: Any, x: Tensor) -> tuple[Any, Tensor]:
    """Return the result of ``compress``, and the picture that the same model then makes of the whole of it."""
    if hasattr(model, "rcc_round_trip"):  # an intercepted model's, which is faster than its two methods
        return model.rcc_round_trip(x)
    coded = compress(model, x)
    with blaming_decompress():
        return coded, decompress(model, coded)


@contextmanager
def blaming_decompress() -> Iterator[None]:
    """Return a context for decoding what ``compress`` has just returned. An error in it says which method failed."""
    try:
        yield
    except ModelRefused:
        raise
    except Exception as error:  # the user's code can raise anything
        if is_out_of_memory(error):
            raise
        raise DecompressFailed(f"its compress works, and its decompress then fails: {described(error)}") from error


def _with_arguments(model: nn.Module, method: str, args: tuple[Any, ...], kwargs: Arguments) -> Arguments:
    """Return ``kwargs``, completed from the model's stored arguments.

    A model with ``qualities`` takes a quality alone, and is skipped so that a compiled graph need not read signatures.
    """
    return kwargs if takes_quality(model) else completed(model, method, args, kwargs)


def decompress_arguments(model: nn.Module, coded: Any) -> tuple[list[Any], Arguments]:
    """Return ``(args, kwargs)`` that pass ``coded`` to ``decompress``: whole, part by part, or by the parts' names."""
    signature, fields = signature_of(model, "decompress"), fields_of(coded)
    encoding = names_of(signature_of(model, "compress"))[1:]
    others = {*arguments_of(model), *encoding} - {*(fields or ())}
    required = [name for name in required_names(signature) if name not in others]
    takes_more = has_kind(signature, inspect.Parameter.VAR_KEYWORD)
    if isinstance(coded, Mapping) and "strings" in coded:
        takes_one = len(required) == 1 and "shape" not in signature.parameters and len(coded) > 1
        if not takes_one or (required[0] in coded and (takes_more or "shape" not in coded)):
            first = [name for name in ("strings", "shape") if name in coded][: 1 if takes_one else None]
            rest = {name: value for name, value in coded.items() if name not in first}
            return [coded[name] for name in first], taken_by(signature, rest)
    elif fields and {*required} <= fields.keys() and len(taken_by(signature, fields)) > 1 and required:
        return [], taken_by(signature, fields)
    elif isinstance(coded, tuple | list) and len(coded) > 1:
        most_arguments = (
            len(coded) if has_kind(signature, inspect.Parameter.VAR_POSITIONAL) else len(names_of(signature))
        )
        if len(required) != 1 and len(required) <= len(coded) <= most_arguments:
            return list(coded), {}
    return [coded], {}


def parts_given(model: nn.Module, coded: Any) -> Any:
    """Return ``coded`` without the parts that ``decompress`` is not given, such as timings and latents."""
    args, kwargs = decompress_arguments(model, coded)
    if not isinstance(coded, Mapping) or (args and args[0] is coded):
        return coded
    return {name: value for name, value in coded.items() if name in kwargs or any(value is each for each in args)}


_PICTURE_NAMES = ("x_hat", "image", "reconstruction")


def named_picture(output: Any) -> Any:
    """Return the part of ``output`` that has one of the usual names of a reconstruction, or None."""
    if isinstance(output, KeyedTuple):
        return output["x_hat"]
    fields = fields_of(output) or {}
    return next((fields[name] for name in _PICTURE_NAMES if name in fields), None)


def picture_in(output: Any, axes: int | None = None) -> Tensor:
    """Return the main tensor in a result of ``forward`` or ``decompress``.

    That is the named picture, or else the first tensor that is no likelihood and no scalar. One with so many ``axes``
    is preferred.
    """
    if isinstance(picture := named_picture(output), Tensor):
        return picture
    tensors = [item for path, item in walk(output) if isinstance(item, Tensor) and "likelihoods" not in path]
    if not tensors:
        raise ModelRefused(
            f'it returns a {type(output).__name__} with no picture; return a tensor, or one under "x_hat"'
        )
    return min(tensors, key=lambda tensor: (tensor.ndim != axes, tensor.ndim == 0))
