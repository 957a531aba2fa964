"""Which weights learn, and their running average."""

from fnmatch import fnmatchcase

import torch
from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel

from torch_rcc.errors import RCCError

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


def running_average(model: nn.Module, decay: float) -> AveragedModel:
    """Return a copy of ``model`` that keeps an exponential moving average of its weights."""

    def blend(average: Tensor, latest: Tensor, count: Tensor | int) -> Tensor:
        share = torch.as_tensor((_WARM_UP - 1) / (_WARM_UP + count)).clamp_min(1 - decay)
        return average + share * (latest - average)

    return AveragedModel(model, avg_fn=blend)
