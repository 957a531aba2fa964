"""Every use of torch's private names, each with the reason why no public one serves. A new torch may move them."""

import inspect
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode  # the only hook below composite operators and autograd

from torch_rcc.support.forks import import_late

__all__ = ["TorchDispatchMode"]

SET_GRAD_MODE = "_set_grad_enabled"  # the name under which a function mode sees ``torch.no_grad``


# These change many tensors in one kernel. torch documents them, though their names are private.
add_to_each, multiply_each, copy_to_each = torch._foreach_add_, torch._foreach_mul_, torch._foreach_copy_
difference_of_each = torch._foreach_sub


def child_table(module: nn.Module) -> dict[str, Any]:
    """Return the module's own table of children. ``named_children`` omits a child's second name."""
    return module._modules


def parameter_table(module: nn.Module) -> dict[str, Any]:
    """Return the module's own table of parameters, which takes plain tensors too, as ``setattr`` does not.

    A replica of ``DataParallel`` has no parameters, and keeps its weights in another table.
    """
    return vars(module).get("_former_parameters") or module._parameters


def buffer_table(module: nn.Module) -> dict[str, Any]:
    return module._buffers


def unsaved_buffers(module: nn.Module) -> dict[str, Any]:
    """Return the buffers that are in no ``state_dict``. Nothing public tells them from the others."""
    return {name: module._buffers[name] for name in module._non_persistent_buffers_set & module._buffers.keys()}


def has_forward_hooks(module: nn.Module) -> bool:
    """Tell whether the module has hooks, which can be added and removed in public, but not listed."""
    return bool(module._forward_hooks or module._forward_pre_hooks)


def is_compiled(module: nn.Module) -> bool:
    """Tell whether ``module`` is the wrapper that ``torch.compile`` returns, whose class is private."""
    return "_orig_mod" in module._modules


def untie_copy(module: nn.Module) -> None:
    """Make a shallow copy of a module stand alone: it must not run the original's compiled code, or stay a replica."""
    state = vars(module)
    state.pop("_compiled_call_impl", None)
    if state.pop("_is_replica", False):
        state["_parameters"] |= {name: state.pop(name) for name in state.pop("_former_parameters")}


def storage_key(x: Tensor) -> int:
    """Return a number that names the memory of ``x``. ``data_ptr`` is 0 for empty tensors and on some devices."""
    return x.untyped_storage()._cdata


def parameters_of(operator: Any) -> list[Any]:
    """Return the declared parameters of one of torch's operators, which only its schema lists."""
    return operator._schema.arguments


def written_by(operator: Any, args: Any, kwargs: Any) -> list[Any]:
    """Return the arguments that one of torch's operators changes in place."""
    if not operator._schema.is_mutable:
        return []
    parameters = parameters_of(operator)
    values = dict(zip((each.name for each in parameters), args, strict=False)) | kwargs
    return [values[each.name] for each in parameters if each.alias_info and each.alias_info.is_write]


def call_as_plain_tensors(function: Any, types: Any, args: Any, kwargs: Any) -> Any:
    """Call a function from a tensor subclass's hook. The public way would give the result that subclass too."""
    return torch._C._disabled_torch_function_impl(function, types, args, kwargs)


def is_making_graph() -> bool:
    """Tell whether ``make_fx`` is tracing, which the public tests for tracing and exporting miss."""
    return bool(torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY))


def assert_in_graph(condition: Tensor, message: str) -> None:
    """Assert without reading the value, which would wait for the device or break a compiled graph."""
    torch._assert_async(condition, message)


def import_compiler() -> None:
    """Import now what dispatch modes and optimisers would import in mid-work, when another thread may fork."""
    import_late("torch._dynamo")


def onednn_supports(dtype: torch.dtype) -> bool:
    """Tell whether oneDNN has kernels for a half precision on this CPU. There is no public test."""
    if dtype == torch.float16:
        return bool(torch.ops.mkldnn._is_mkldnn_fp16_supported())
    return bool(torch.ops.mkldnn._is_mkldnn_bf16_supported())


def has_avx512_bfloat16() -> bool:
    return bool(torch.cpu._is_avx512_bf16_supported())


def lazy_clone(x: Tensor) -> Tensor:
    """Return a copy that shares the memory of ``x`` until either is written to. Nothing public does that."""
    return torch._lazy_clone(x)


def lazily_shared_address(x: Tensor) -> int | None:
    """Return the address of a tensor that has not been written to since ``lazy_clone``, and None for any other."""
    is_plain = type(x) in (Tensor, nn.Parameter) and x.layout == torch.strided
    return torch._C._data_address(x) if is_plain and torch._C._is_cow_tensor(x) else None  # type: ignore[attr-defined]


def has_dispatch_modes() -> bool:
    return bool(torch._C._len_torch_dispatch_stack())


def without_function_modes() -> Any:
    """Return a context in which no function mode sees this thread's calls."""
    return torch._C.DisableTorchFunction()


def compiler_of(module: nn.Module) -> Any:
    """Return what has compiled ``module``, by ``torch.compile`` or in place, or None. It takes any other module."""
    if is_compiled(module):
        return module.dynamo_ctx
    call = vars(module).get("_compiled_call_impl")
    return inspect.getclosurevars(call).nonlocals.get("self") if inspect.isfunction(call) else None


def redirect_calls(module: nn.Module, compiled: Any) -> None:
    """Let ``compiled`` answer calls of ``module``, as ``Module.compile`` does. Copies of the module do not keep it."""
    vars(module)["_compiled_call_impl"] = compiled
