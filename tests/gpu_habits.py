"""What NVIDIA's GPUs and ``nn.DataParallel`` do, imitated on the CPU."""

import sys
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

CONVOLUTIONS = (torch.ops.aten.convolution.default, torch.ops.aten.convolution_backward.default)


class CudnnDefaults(TorchDispatchMode):
    """Convolutions see ten bits of each mantissa, and vary from run to run, unless cuDNN's flags forbid it."""

    def __init__(self):
        super().__init__()
        self.runs = 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if operator not in CONVOLUTIONS or args[0].dtype != torch.float32 or args[0].is_meta:
            return operator(*args, **kwargs or {})
        self.runs += 1
        first, second, *rest = args
        if torch.backends.cudnn.allow_tf32:
            parts = [each.frexp() for each in (first, second)]
            first, second = (torch.ldexp((mantissa * 2048).round() / 2048, exponent) for mantissa, exponent in parts)
        if not torch.backends.cudnn.deterministic:
            first = first * (1 + 2**-22 * (self.runs % 3))
        return operator(first, second, *rest)


def replica_of(model):
    """Return the copy of ``model`` that ``nn.DataParallel`` would run on another GPU."""
    module = sys.modules["torch.nn.parallel.replicate"]

    def to_each_device(tensors, devices, detach=False):
        return [[tensor.detach() if detach else tensor.clone() for tensor in tensors] for _ in devices]

    with (
        mock.patch.object(module, "_broadcast_coalesced_reshape", to_each_device),
        mock.patch.object(module, "_get_device_index", lambda device, optional: device),
    ):
        return module.replicate(model, [0, 1], detach=not torch.is_grad_enabled())[-1]
