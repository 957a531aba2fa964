"""Which weights learn, and their running average."""

from copy import deepcopy
from fnmatch import fnmatchcase

import torch
from torch import Tensor, nn

from torch_rcc.errors import RCCError
from torch_rcc.support.torch_internals import add_to_each, copy_to_each, difference_of_each, multiply_each

_WARM_UP = 10  # early on the average covers about a tenth of the steps so far, and so forgets the initial weights


def freeze(model: nn.Module, patterns: list[str]) -> None:
    """Freeze the parts or parameters that match the shell-style ``patterns``, with any running statistics in them."""
    for pattern in patterns:
        found = [value for name, value in model.named_parameters(remove_duplicate=False) if _is_in(name, pattern)]
        if not found:
            parts = dict.fromkeys(name.partition(".")[0] for name, _ in model.named_parameters())
            raise RCCError(f"freeze: no parameter is named by {pattern!r}; the model's parts are {', '.join(parts)}")
        for parameter in found:
            parameter.requires_grad_(False)
        for name, module in model.named_modules():
            if _is_in(name, pattern) and getattr(module, "track_running_stats", False):
                module.eval()
    if not any(parameter.requires_grad for parameter in model.parameters()):
        raise RCCError("freeze names every parameter, so nothing is left to train")


def _is_in(name: str, pattern: str) -> bool:
    return fnmatchcase(name, pattern) or fnmatchcase(name, f"{pattern}.*")


class RunningAverage(nn.Module):
    """A copy of a model, as ``module``, that keeps an exponential moving average of its weights.

    It has the ``state_dict`` of torch's ``AveragedModel``, whose update waits for the device.
    """

    n_averaged: Tensor

    def __init__(self, model: nn.Module, decay: float) -> None:
        super().__init__()
        self.module, self._decay = deepcopy(model), decay
        self.register_buffer("n_averaged", torch.tensor(0))

    @torch.no_grad()
    def update(self, model: nn.Module) -> None:
        """Move the average towards the weights of ``model``, and take its buffers as they are."""
        pairs = zip(self.module.parameters(), model.parameters(), strict=True)
        averages, weights = zip(*(pair for pair in pairs if pair[1].requires_grad), strict=True)
        share = ((_WARM_UP - 1) / (_WARM_UP + self.n_averaged)).clamp_min(1 - self._decay)
        changes = difference_of_each(weights, averages)
        multiply_each(changes, torch.where(self.n_averaged == 0, 1, share))
        add_to_each(averages, changes)
        if buffers := list(model.buffers()):
            copy_to_each(list(self.module.buffers()), buffers)
        self.n_averaged += 1
