"""A device named ``elsewhere``. It computes on the CPU, and refuses mixed devices and float64, as Apple's does.

A test may set ``has_float64``, to play a device such as NVIDIA's.

Importing this changes torch for good, so only ``on_device.py`` does, in a process of its own.
"""

from collections import Counter
from contextlib import nullcontext

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes, return_and_correct_aliasing

from torch_rcc.support.nested import mapped, tensors_in

NAME = "elsewhere"
aten = torch.ops.aten
has_float64 = False
traffic = Counter()  # of each "wait" for the device, and each "upload" to it


class Backend(backend_registration._DummyBackendModule):
    manual_seed = staticmethod(lambda seed: None)  # it draws from the CPU's generator
    get_rng_state = staticmethod(lambda device=None: torch.zeros(0))
    set_rng_state = staticmethod(lambda state, device=None: None)
    get_amp_supported_dtype = staticmethod(lambda: [torch.bfloat16, torch.float16])


backend_registration._setup_privateuseone_for_python_backend(NAME, Backend())
torch.autograd.set_multithreading_enabled(False)
DEVICE = torch.device(NAME, 0)
TRANSFERS = (aten._to_copy, aten.copy_, aten._copy_from)
LOOKUPS = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)  # their indices may be on the CPU
READS = (aten._local_scalar_dense, aten.nonzero, aten.equal, aten.masked_select, aten.is_nonzero, aten.allclose)


class Away(torch.Tensor):
    """Stands for ``home``, a tensor on the CPU."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, home):
        if home.dtype == torch.float64 and not has_float64:
            raise TypeError(f"the device {NAME} has no float64")
        layout = {"strides": home.stride(), "storage_offset": home.storage_offset(), "dtype": home.dtype}
        away = torch.Tensor._make_wrapper_subclass(cls, home.shape, device=DEVICE, **layout)
        away.home = home
        return away

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return compute(operator, args, kwargs or {})

    def __repr__(self):
        return f"{self.home} on {NAME}"

    def __deepcopy__(self, memo):
        twin = Away(self.home.clone())
        return torch.nn.Parameter(twin, self.requires_grad) if isinstance(self, torch.nn.Parameter) else twin

    def tolist(self):
        traffic["wait"] += 1
        return self.home.tolist()


def at_home(value):
    return value.home if isinstance(value, Away) else value


def check_devices(operator, args, tensors):
    if operator.overloadpacket in TRANSFERS:
        return
    if operator.overloadpacket in LOOKUPS:
        if not isinstance(args[0], Away):
            raise RuntimeError(f"{operator} has a tensor on the CPU, and indices or values on {NAME}")
        tensors = [tensor for tensor in tensors if all(tensor is not index for index in args[1])]
    if any(tensor.ndim and not isinstance(tensor, Away) for tensor in tensors):
        raise RuntimeError(f"{operator} has tensors on both the CPU and {NAME}")


def count_traffic(operator, args, tensors, is_wanted):
    is_masked = operator.overloadpacket in LOOKUPS and any(each.dtype == torch.bool for each in tensors_in(args[1]))
    if not is_wanted or is_masked or operator.overloadpacket in READS:
        traffic["wait"] += 1
    elif operator.overloadpacket in TRANSFERS + LOOKUPS and not all(isinstance(each, Away) for each in tensors):
        traffic["wait" if operator is aten.copy_.default and not isinstance(args[0], Away) else "upload"] += 1


def on_the_cpu(operator, args, kwargs):
    args, kwargs = mapped(at_home, (args, kwargs))
    if operator is aten.convolution_overrideable.default:
        return aten.convolution(*args)
    if operator is aten.convolution_backward_overrideable.default:
        return aten.convolution_backward(*args[:3], [args[0].shape[1]], *args[3:])
    return operator(*args, **kwargs | ({"device": "cpu"} if kwargs.get("device") else {}))


def compute(operator, args, kwargs):
    tensors = list(tensors_in((args, kwargs)))
    is_given = any(isinstance(tensor, Away) for tensor in tensors)
    is_wanted = kwargs["device"].type == NAME if kwargs.get("device") else is_given
    if not (is_given or is_wanted):
        return operator(*args, **kwargs)
    if is_given:
        check_devices(operator, args, tensors)
    count_traffic(operator, args, tensors, is_wanted)
    result = on_the_cpu(operator, args, kwargs)
    if torch.Tag.inplace_view in operator.tags:
        return return_and_correct_aliasing(operator, args, kwargs, Away(result))
    written = {id(at_home(tensor)): tensor for tensor in tensors} if operator._schema.is_mutable else {}

    def sent_back(tensor):
        return written[id(tensor)] if id(tensor) in written else Away(tensor) if is_wanted else tensor

    return mapped(sent_back, result)


class Everywhere(TorchDispatchMode):
    """Sees the operators that make a tensor on the device from none."""

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        return compute(operator, args, kwargs) if types or "device" in kwargs else operator(*args, **kwargs)


def copy_between(source, target, non_blocking=False):
    traffic["upload"] += 1
    at_home(target).copy_(at_home(source))
    return target


class Graphs:
    """Imitates CUDA graphs. A replay repeats the recorded operators on the same tensors, and runs nothing else."""

    replays = 0
    warming_up = nullcontext

    def capture(self, work):
        with Recorder() as recorder:
            result = work()

        @torch.no_grad()
        def replay():
            self.replays += 1
            with _disable_current_modes():
                for operator, args, kwargs, outputs in recorder.calls:
                    for kept, new in zip(outputs, tensors_in(on_the_cpu(operator, args, kwargs)), strict=True):
                        if kept.data_ptr() != new.data_ptr():
                            kept.copy_(new)

        return replay, result


class Recorder(TorchDispatchMode):
    """Notes each operator that runs on the device, with the memory of its arguments and results."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **kwargs or {})
        is_view = operator.is_view or torch.Tag.inplace_view in operator.tags
        if not is_view and any(isinstance(each, Away) for each in tensors_in((args, result))):
            memory = mapped(lambda each: at_home(each).detach(), (args, kwargs or {}, list(tensors_in(result))))
            self.calls.append((operator, *memory))
        return result


# torch.tensor(..., device=...) goes past dispatch modes, to these.
KERNELS = torch.library.Library("aten", "IMPL", "PrivateUse1")
KERNELS.impl("_copy_from", copy_between)
KERNELS.impl("empty.memory_format", lambda shape, dtype=None, **rest: Away(torch.empty(shape, dtype=dtype)))
KERNELS.impl("empty_strided", lambda *layout, dtype=None, **rest: Away(torch.empty_strided(*layout, dtype=dtype)))
