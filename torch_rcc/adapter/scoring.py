"""Getting the picture and the likelihoods from any model's ``forward``, in CompressAI's form."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from torch_rcc.adapter import calling
from torch_rcc.adapter.calling.keyed_tuples import KeyedTuple
from torch_rcc.adapter.calling.protocol import has_coding_methods, stock_class_of
from torch_rcc.channels import PosteriorChannel
from torch_rcc.channels.layer import CodingLayer
from torch_rcc.errors import RCCError
from torch_rcc.support.nested import tensors_in

_MOST_BITS = 100.0  # past about this, 2 ** -bits is 0 in float32


def scored_forward(model: nn.Module, x: Tensor, *quality: Any) -> Mapping[str, Any]:
    """Run ``forward``, and return ``x_hat`` with a dict of ``likelihoods``.

    A model that has only a ``forward`` may return the picture alone, or first in a tuple. Its likelihoods are then
    those that its layers gave.
    """
    if quality or has_coding_methods(stock_class_of(model)):
        output = calling.forward(model, x, *quality)
        return dict(output.items()) if isinstance(output, KeyedTuple) else output
    noted: list[Tensor] = []

    def note(layer: nn.Module, args: Any, output: tuple[Tensor, Tensor]) -> None:
        noted.append(_as_likelihoods(output[1]) if isinstance(layer, PosteriorChannel) else output[1])

    with ExitStack() as hooks:
        for layer in model.modules():
            if isinstance(layer, CodingLayer) or hasattr(layer, "set_channel"):
                hooks.enter_context(layer.register_forward_hook(note))
        output = calling.forward(model, x)
    parts = [*tensors_in(output.get("likelihoods"))] if isinstance(output, Mapping) else []
    if not (parts := parts or noted):
        raise RCCError(f'the forward of {type(model).__name__} returns no "likelihoods", and calls no channel layer')
    likelihoods = {str(number): part.reshape(len(x), -1) for number, part in enumerate(parts)}
    return {"x_hat": calling.picture_in(output, x.ndim), "likelihoods": likelihoods}


def _as_likelihoods(bits: Tensor) -> Tensor:
    """Return ``2 ** -bits``. Past ``_MOST_BITS`` the value stops falling, but it keeps a gradient."""
    return torch.exp2((bits.detach() - _MOST_BITS).relu() - bits)
