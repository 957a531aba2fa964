"""A convolution that ``torch.compile`` cannot look into, so that its tensors keep their channels last.

The networks hold their features as ``(batch, H, W, channels)``. On a GPU, Inductor would transpose them before each
convolution and back after it, which takes a third of a training step.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor


def is_compiled_for_training(x: Tensor) -> bool:
    """Tell whether ``x`` is a tensor of a training step that is being compiled for an accelerator."""
    is_compiled = torch.compiler.is_compiling() and not torch.compiler.is_exporting()
    return is_compiled and torch.is_grad_enabled() and not x.is_cpu


def opaque_convolution(x: Tensor, weight: Tensor, bias: Tensor, stride: int, groups: int) -> Tensor:
    """Convolve ``x``, of shape ``(batch, H, W, channels)``, with a padding of 1 and in the dtype of autocast."""
    kind = x.device.type
    dtype = torch.get_autocast_dtype(kind) if torch.is_autocast_enabled(kind) else x.dtype
    return _convolve(x.to(dtype), weight.to(dtype), stride, groups) + bias.to(dtype)


def _as_image(x: Tensor) -> Tensor:
    return x.contiguous().permute(0, 3, 1, 2)


def _convolved(x: Tensor, weight: Tensor, stride: int, groups: int) -> Tensor:
    with torch.autocast(x.device.type, enabled=False):
        return F.conv2d(_as_image(x), weight, None, stride, 1, groups=groups).permute(0, 2, 3, 1).contiguous()


def _gradients_of(gradient: Tensor, x: Tensor, weight: Tensor, stride: int, groups: int) -> tuple[Tensor, Tensor]:
    of_x, of_weight, _ = torch.ops.aten.convolution_backward(
        _as_image(gradient),
        _as_image(x),
        weight,
        bias_sizes=None,
        stride=[stride, stride],
        padding=[1, 1],
        dilation=[1, 1],
        transposed=False,
        output_padding=[0, 0],
        groups=groups,
        output_mask=[True, True, False],
    )
    return of_x.permute(0, 2, 3, 1).contiguous(), of_weight.clone(memory_format=torch.contiguous_format)


def _save_inputs(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    x, weight, ctx.stride, ctx.groups = inputs
    ctx.save_for_backward(x, weight)


def _backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    return *_gradients(gradient, *context.saved_tensors, context.stride, context.groups), None, None


_convolve = torch.library.custom_op("torch_rcc::convolve", _convolved, mutates_args=())
_convolve.register_fake(_convolved)
_convolve.register_autograd(_backward, setup_context=_save_inputs)
_gradients = torch.library.custom_op("torch_rcc::convolution_gradients", _gradients_of, mutates_args=())
_gradients.register_fake(_gradients_of)
