"""Running the networks that predict a prior so that it is *portable*: the same on every machine.

In float32, two machines differ in the last bits, and now and then that moves a scale into another scale bin and makes
decoding fail. In float64 the difference is a billion times smaller. So priors are computed in float64: on the model's
device if that has float64, and otherwise on the CPU.
"""

import torch
import torch.nn.functional as F
from compressai.layers import MaskedConv2d
from torch import Tensor, nn

from torch_rcc.adapter.calling.precision import without_float64
from torch_rcc.support.copies import without_wrappers
from torch_rcc.support.devices import a_weight_of, cast_like
from torch_rcc.support.torch_internals import buffer_table, parameter_table


def matching(x: Tensor, side: Tensor) -> Tensor:
    """Return ``x`` in float64 on the device of ``side`` if that is float64, and otherwise unchanged."""
    return cast_like(x, side) if side.dtype == torch.float64 else x


def follow(module: nn.Module, x: Tensor) -> Tensor:
    """Return ``module(x)``. If ``x`` is float64, run a float64 copy of the module, which other threads never see."""
    if x.dtype != torch.float64:
        return module(x)
    try:
        return portable_copy(module, x)(x)
    except Exception as error:  # a kernel may raise anything on a dtype that it lacks
        module(cast_like(x, a_weight_of(module)))  # if this fails too, the dtype is not the cause
        raise without_float64(error) from error


def portable_copy(module: nn.Module, like: Tensor) -> nn.Module:
    """Return a copy of ``module`` whose weights match ``like``."""
    module = without_wrappers(module)
    tables = [table for layer in module.modules() for table in (parameter_table(layer), buffer_table(layer))]
    for table in tables:
        for name, value in table.items():
            if value is not None:
                table[name] = cast_like(value, like)
    return module


def masked_convolution(layer: nn.Module, x: Tensor) -> Tensor:
    """Apply a masked convolution to ``x``, in float64 if ``x`` is, as ``follow`` does.

    CompressAI's own ``forward`` is bypassed: it assigns to the weights, which ``torch.compile`` refuses.
    """
    if type(layer).forward is not MaskedConv2d.forward or layer.padding_mode != "zeros":
        return follow(layer, x)
    convolution: MaskedConv2d = layer
    weight, bias = convolution.weight * convolution.mask, convolution.bias
    if x.dtype == torch.float64:
        weight, bias = matching(weight, x), None if bias is None else matching(bias, x)
    return F.conv2d(x, weight, bias, convolution.stride, convolution.padding, convolution.dilation, convolution.groups)
