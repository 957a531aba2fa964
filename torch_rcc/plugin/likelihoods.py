"""Warning of an entropy model whose likelihood is its own, since a channel trains and codes under CompressAI's."""

import warnings
from typing import Any

import torch
from compressai.entropy_models import EntropyBottleneck, GaussianConditional, GaussianMixtureConditional
from torch import Tensor, nn

from torch_rcc.adapter.calling import Inputs, forward
from torch_rcc.adapter.calling.protocol import stock_class_of
from torch_rcc.plugin.interception.forward_probe import in_mode, perturbed
from torch_rcc.support.copies import isolated_copy, private_copy
from torch_rcc.support.devices import a_weight_of
from torch_rcc.support.generators import OwnGenerator
from torch_rcc.support.nested import fields_of, tensors_in

_STOCK = (EntropyBottleneck, GaussianMixtureConditional, GaussianConditional)


def warn_of_other_likelihoods(model: nn.Module, inputs: Inputs) -> None:
    """Name each such layer of ``model``, which is not converted, and the parameters that only its likelihood trains."""
    for name, layer in model.named_modules():
        if not isinstance(layer, _STOCK) or (type(layer) in _STOCK and not _replaced_methods(layer)):
            continue
        unused = _trained_only_by(model, name, inputs)
        if unused or not _scores_as_compressais(layer):
            warnings.warn(
                f"{name} is a {stock_class_of(layer).__name__} with a likelihood of its own, and the channel trains "
                "and codes under CompressAI's. Pictures are right, but files may be larger than they need be until "
                "you fine-tune or calibrate the converted model"
                + (f". These parameters serve only that likelihood, and no longer learn: {unused}" if unused else ""),
                stacklevel=3,
            )


def _replaced_methods(layer: nn.Module) -> list[str]:
    return [name for name, value in vars(layer).items() if callable(value) and hasattr(_stock_class(layer), name)]


def _stock_class(layer: nn.Module) -> type:
    return next(kind for kind in _STOCK if isinstance(layer, kind))


def _with_stock_layer(model: nn.Module, name: str) -> Any:
    """Return a private copy in which the layer of this name has CompressAI's methods."""
    layer = model.get_submodule(name)
    copy = private_copy(model, lambda part: _stock_class(part) if part is layer else type(part))
    for method in _replaced_methods(layer):
        del vars(copy.get_submodule(name))[method]
    return copy


@torch.no_grad()
def _scores_as_compressais(layer: Any) -> bool:
    values = torch.linspace(-4, 4, 9).to(a_weight_of(layer))
    if isinstance(layer, EntropyBottleneck):
        inputs = [values.repeat(layer.channels, 1, 1)]
    elif isinstance(layer, GaussianMixtureConditional):
        inputs = [values[None], *(each.repeat(1, layer.K) for each in (1.5 + values / 4, values / 8, values.exp()))]
    else:
        inputs = [values, 1.5 + values / 4, values / 8]
    try:
        results = (tensors_in(each._likelihood(*inputs)) for each in (layer, _with_stock_layer(layer, "")))
        return all(torch.allclose(own, stock, atol=1e-5) for own, stock in zip(*results, strict=False))
    except Exception:  # it may take other arguments
        return False


def _trained_only_by(model: nn.Module, name: str, inputs: Inputs) -> str:
    """List the parameters that lose their gradient, wholly or in part, when the layer ``name`` is CompressAI's."""
    try:
        model, x = perturbed(model), inputs.example(model)
        own, stock = _learning(model, x), _learning(_with_stock_layer(model, name), x)
    except Exception:  # the user's code can raise anything
        return ""
    lost = [key for key in own if (own[key] & ~stock[key]).any()]
    return ", ".join(f"a part of {key}" if stock[key].any() else key for key in lost)


def _learning(model: nn.Module, x: Tensor) -> dict[str, Tensor]:
    """Return, for each parameter, which of its values have a gradient in some output."""
    model = in_mode(isolated_copy(model), True)
    weights = {name: weight for name, weight in model.named_parameters() if weight.requires_grad}
    with torch.enable_grad(), OwnGenerator(0):
        output = forward(model, x)
        total = sum(each.sum() for each in tensors_in(fields_of(output) or output) if each.requires_grad)
        # CompressAI's lower bounds pass a gradient of one sign only.
        both = [
            torch.autograd.grad(sign * total, [*weights.values()], retain_graph=True, materialize_grads=True)  # type: ignore[arg-type]
            for sign in (1, -1)
        ]
    return {name: (first != 0) | (second != 0) for name, first, second in zip(weights, *both, strict=True)}
