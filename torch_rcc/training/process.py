"""Where this process trains, alone or as one of many."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from accelerate import Accelerator

from torch_rcc.support import terminal
from torch_rcc.support.devices import missing_operation, usable_device
from torch_rcc.support.ranks import Ranks


class TrainingProcess(NamedTuple):
    """This process's rank (``number``) and device. ``prepare`` makes a module share gradients with the other ranks."""

    number: int
    device: torch.device
    prepare: Callable[[Any], Any]
    finish: Callable[[], None]


def join_ranks(device_name: str | None) -> TrainingProcess:
    """Join the run's other processes, if there are any, and choose this one's device.

    With no name, any accelerator that can train is taken. Among several ranks, a name gives only the kind of device.
    """
    device = None if device_name is None else usable_device(device_name)
    if device is not None and Ranks.of_launcher().count == 1:
        return TrainingProcess(0, device, lambda module: module, lambda: None)
    on_cpu = not _has_usable_accelerator() if device is None else device.type == "cpu"
    accelerator = Accelerator(cpu=on_cpu, mixed_precision="no")
    return TrainingProcess(accelerator.process_index, accelerator.device, accelerator.prepare, accelerator.end_training)


def _has_usable_accelerator() -> bool:
    if not torch.accelerator.is_available():
        return False
    kind = torch.accelerator.current_accelerator()
    if kind is None or kind.type == "cuda":  # a trial would make every rank open the first GPU
        return True
    if missing := missing_operation(kind):
        terminal.log(f"note: this torch has no {missing} for the {kind.type} device; training on the CPU instead")
    return not missing
