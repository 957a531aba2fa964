"""Choosing a fast precision for training. One that a device only emulates can be 25 times slower than float32."""

import os
import platform
from collections.abc import Callable

import torch

from torch_rcc.support.torch_internals import has_avx512_bfloat16, onednn_supports

# oneDNN's names for the instruction sets that come before AVX-512's bfloat16 products.
_WITHOUT_BFLOAT16 = ("SSE41", "AVX", "AVX2", "AVX2_VNNI", "AVX512_CORE", "AVX512_CORE_VNNI")


def _cpu_has(dtype: torch.dtype) -> bool:
    if not torch.backends.mkldnn.is_available() or not onednn_supports(dtype):
        return False
    if dtype == torch.float16 or platform.machine().lower() not in ("x86_64", "amd64"):
        return True
    # oneDNN also says yes on any AVX-512, where it widens each number to float32 first.
    limit = os.environ.get("ONEDNN_MAX_CPU_ISA", os.environ.get("DNNL_MAX_CPU_ISA", ""))
    return has_avx512_bfloat16() and limit.upper() not in _WITHOUT_BFLOAT16


def is_native(dtype: torch.dtype, device: torch.device) -> bool:
    """Tell whether ``device`` multiplies in ``dtype`` itself. A kind of device that is not known is trusted."""
    if dtype == torch.float32:
        return True
    if device.type == "cpu":
        return _cpu_has(dtype)
    if device.type == "cuda" and dtype == torch.bfloat16:
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return True


def fastest_precision(device: torch.device) -> torch.dtype:
    """Return bfloat16 where it is known to be fast. It needs no loss scaling, which float16 would."""
    return torch.bfloat16 if device.type in ("cpu", "cuda") and is_native(torch.bfloat16, device) else torch.float32


def choose_precision(name: str, device: torch.device, report: Callable[[str], None]) -> torch.dtype:
    """Return the dtype for a recipe's ``precision``."""
    if name != "auto" and is_native(getattr(torch, name), device):
        return getattr(torch, name)
    dtype = fastest_precision(device)
    if name != "auto":
        instead = str(dtype).removeprefix("torch.")
        report(f"note: this {device.type} device only emulates {name}, which is slow; training in {instead} instead")
    return dtype
