"""One update of the weights: Adam, Muon if the recipe asks, clipping, and loss scaling."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_rcc.channels import GatedChannel
from torch_rcc.errors import RCCError
from torch_rcc.training.muon import Muon
from torch_rcc.training.recipe import Recipe

_QUANTILE_LEARNING_RATE = 1e-3  # as in CompressAI's example script
_LINEAR_PATH_SHARE = 0.1  # of the learning rate: its entries are small, and start near their goal
_HIGHEST_GATE_RATE = 2e-4  # a gated channel scales its parameters to suit 1e-4
_MOST_PIXEL_CHANNELS = 4


def _is_hidden_layer(module: nn.Module) -> bool:
    """Tell whether Muon suits a layer: one that mixes many channels, so is not depthwise or next to the pixels."""
    is_layer = isinstance(module, nn.Linear | nn.modules.conv._ConvNd)
    return is_layer and min(module.weight.shape[:2]) > _MOST_PIXEL_CHANNELS  # type: ignore[arg-type, index]


class Optimisers:
    """The optimisers of a run, with their learning rates, gradient clipping and loss scaling."""

    def __init__(self, model: nn.Module, recipe: Recipe, device: torch.device, precision: torch.dtype) -> None:
        self._recipe = recipe
        self._scaler = torch.amp.GradScaler(device.type, enabled=precision == torch.float16)
        rates = {
            "quantiles": _QUANTILE_LEARNING_RATE,
            "linear_path": _LINEAR_PATH_SHARE * recipe.learning_rate,
            "gate": min(recipe.learning_rate, _HIGHEST_GATE_RATE),
        }
        gates = {id(each) for layer in model.modules() if type(layer) is GatedChannel for each in layer.parameters()}
        groups: dict[str, list[nn.Parameter]] = {}
        hidden = {id(module.weight) for module in model.modules() if _is_hidden_layer(module)}
        for name, parameter in model.named_parameters():
            if not parameter.requires_grad:
                continue
            kind = (
                "matrix" if id(parameter) in hidden else "gate" if id(parameter) in gates else name.rsplit(".", 1)[-1]
            )
            special = kind in rates or (kind == "matrix" and recipe.matrix_learning_rate)
            groups.setdefault(kind if special else "other", []).append(parameter)
        self._clipped = [parameter for kind in groups if kind != "quantiles" for parameter in groups[kind]]

        matrices = groups.pop("matrix", [])
        adam_groups = [{"params": group, "lr": rates.get(kind, recipe.learning_rate)} for kind, group in groups.items()]
        fused = device.type in ("cpu", "cuda") or None
        self._all: list[torch.optim.Optimizer] = []
        if adam_groups:
            self._all.append(torch.optim.Adam(adam_groups, betas=(0.9, 0.99), fused=fused))
        if recipe.matrix_learning_rate:
            if not matrices:
                raise RCCError("matrix_learning_rate selects Muon, and this model has no layer for it to train")
            self._all.append(Muon(matrices, recipe.matrix_learning_rate, recipe.weight_decay))
        self._peaks = [[group["lr"] for group in optimiser.param_groups] for optimiser in self._all]

    def update(self, loss: Tensor, step: int) -> bool:
        """Take one step on ``loss``. Return False, with the weights untouched, if its gradient is not finite."""
        self._scaler.scale(loss).backward()
        for optimiser in self._all:
            self._scaler.unscale_(optimiser)
        finite = bool(nn.utils.clip_grad_norm_(self._clipped, self._recipe.clip_norm).isfinite())
        for optimiser, peaks in zip(self._all, self._peaks, strict=True):
            for group, peak in zip(optimiser.param_groups, peaks, strict=True):
                group["lr"] = peak * self._recipe.learning_rate_factor(step)
            if finite:
                self._scaler.step(optimiser)
            optimiser.zero_grad()
        self._scaler.update()
        return finite

    def state_dict(self) -> dict[str, Any]:
        return {
            "moments": [optimiser.state_dict()["state"] for optimiser in self._all],
            "scaler": self._scaler.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore the moments. Rates and decay stay the recipe's, so that a resumed run can change them."""
        for optimiser, moments in zip(self._all, state["moments"], strict=True):
            optimiser.load_state_dict({**optimiser.state_dict(), "state": moments})
        if state["scaler"]:
            self._scaler.load_state_dict(state["scaler"])
