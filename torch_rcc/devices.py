"""Choosing where tensors live, and seeding the random numbers there."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from torch_rcc.errors import RCCError
from torch_rcc.forks import RenewedLock

_generators = RenewedLock()  # torch's generators belong to the whole process


def usable_device(name: str) -> torch.device:
    """Return the device, once a value has been there and back."""
    try:
        probe = torch.zeros(1, device=name)
        probe.cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise RCCError(f"cannot use the device {name!r}: {str(error).splitlines()[0][:200]}") from None
    return probe.device


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed the generators of the CPU and of ``device`` for a ``with`` block, and touch no other device's."""
    others = [] if device.type == "cpu" else [device]
    with _generators.held(), torch.random.fork_rng(others, device_type=device.type if others else "cuda"):
        torch.default_generator.manual_seed(seed)
        for other in others:
            module = torch.get_device_module(other.type)
            generators = getattr(module, "default_generators", None)
            generators[other.index or 0].manual_seed(seed) if generators else module.manual_seed(seed)
        yield
