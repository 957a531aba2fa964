"""The device that a user names."""

import torch

from torch_rcc.errors import RCCError


def usable_device(name: str) -> torch.device:
    """Return the device, once a value has been there and back."""
    try:
        probe = torch.zeros(1, device=name)
        probe.cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise RCCError(f"cannot use the device {name!r}: {str(error).splitlines()[0][:200]}") from None
    return probe.device
