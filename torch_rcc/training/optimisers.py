"""One update of the weights: Adam, Muon if the recipe asks, clipping, and loss scaling."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_rcc.adapter import CONVOLUTIONS
from torch_rcc.channels import GatedChannel
from torch_rcc.errors import RCCError
from torch_rcc.training.muon import Muon
from torch_rcc.training.recipe import Recipe

_QUANTILE_LEARNING_RATE = 1e-3  # as in CompressAI's example script
_LINEAR_PATH_SHARE = 0.1  # of the learning rate: its entries are small, and start near their goal
_MOST_PIXEL_CHANNELS = 4
_WITHOUT_FUSED_SKIPPING = ("mps", "xla")  # on these devices the host decides whether to take a step


def _is_hidden_layer(module: nn.Module) -> bool:
    """Tell whether Muon suits a layer: one that mixes many channels, so is not depthwise or next to the pixels."""
    is_layer = isinstance(module, (nn.Linear, *CONVOLUTIONS))
    return is_layer and min(module.weight.shape[:2]) > _MOST_PIXEL_CHANNELS  # type: ignore[arg-type, index]


class Optimisers:
    """The optimisers of a run, with their learning rates, gradient clipping and loss scaling.

    All of that stays on the device, so a step never waits for it and can be captured as a CUDA graph.
    """

    def __init__(self, model: nn.Module, recipe: Recipe, device: torch.device, precision: torch.dtype) -> None:
        self._recipe, self._device = recipe, device
        self._scaler = torch.amp.GradScaler(device.type, enabled=precision == torch.float16)
        rates = {"quantiles": _QUANTILE_LEARNING_RATE, "linear_path": _LINEAR_PATH_SHARE * recipe.learning_rate}
        hidden = {module.weight for module in model.modules() if _is_hidden_layer(module)}
        self._model, self._kinds = model, dict[Tensor, str]()
        for name, parameter in model.named_parameters():
            if parameter.requires_grad:
                leaf = name.rpartition(".")[2]
                if recipe.matrix_learning_rate and (parameter in hidden or leaf == "matrix"):
                    self._kinds[parameter] = "matrix"
                else:
                    self._kinds[parameter] = leaf if leaf in rates else "other"
        self._clipped = [parameter for parameter, kind in self._kinds.items() if kind != "quantiles"]

        groups = _grouped(self._kinds)
        matrices = groups.pop("matrix", [])
        adam_groups = [{"params": group, "lr": rates.get(kind, recipe.learning_rate)} for kind, group in groups.items()]
        self._is_fused = device.type not in _WITHOUT_FUSED_SKIPPING
        self._all: list[torch.optim.Optimizer] = []
        if adam_groups:
            self._all.append(torch.optim.Adam(adam_groups, betas=(0.9, 0.99), fused=self._is_fused or None))
        if recipe.matrix_learning_rate:
            if not matrices:
                raise RCCError("matrix_learning_rate selects Muon, and this model has no layer for it to train")
            self._all.append(Muon(matrices, recipe.matrix_learning_rate, recipe.weight_decay, recipe.matrix_momentum))
        self._peaks = [group["lr"] for group in self._groups()]
        if self._is_fused:
            for group in self._groups():
                dtype = torch.float64 if device.type == "cpu" else torch.float32  # as the fused kernels take it
                group["lr"] = torch.full((), group["lr"], dtype=dtype, device=device)

    def update(self, loss: Tensor, step: int) -> Tensor:
        """Set the learning rates of ``step``, and ``descend``."""
        self.set_rates(step)
        return self.descend(loss)

    def set_rates(self, step: int) -> None:
        for group, peak in zip(self._groups(), self._peaks, strict=True):
            rate = peak * self._recipe.learning_rate_factor(step)
            group["lr"] = group["lr"].fill_(rate) if self._is_fused else rate

    def descend(self, loss: Tensor) -> Tensor:
        """Take one step on ``loss``, unless its gradient is not finite. Return a tensor that tells if it was taken."""
        self._scaler.scale(loss).backward()
        for optimiser in self._all:
            self._scaler.unscale_(optimiser)
        is_finite = nn.utils.clip_grad_norm_(self._clipped, self._recipe.clip_norm).isfinite().to(self._device)
        for group in self._groups():  # torch refuses a capture without this flag, and warns of the flag without one
            group["capturable"] = self._device.type == "cuda" and torch.cuda.is_current_stream_capturing()
        for optimiser in self._all:
            if self._is_fused:
                vars(optimiser)["found_inf"] = (~is_finite).float()
            if self._is_fused or is_finite:
                optimiser.step()
            optimiser.zero_grad()
        self._scaler.update()
        return is_finite

    def forget_unfinished_step(self) -> None:
        """Drop the gradients and the loss scaler's notes of a step that has failed midway."""
        self._model.zero_grad()
        state = self._scaler.state_dict()
        self._scaler = torch.amp.GradScaler(self._device.type, enabled=self._scaler.is_enabled())
        self._scaler.load_state_dict(state)

    def _groups(self) -> list[dict[str, Any]]:
        return [group for optimiser in self._all for group in optimiser.param_groups]

    def state_dict(self) -> dict[str, Any]:
        """Return the loss scale, and the moments of each parameter by its name."""
        moments = {parameter: state for optimiser in self._all for parameter, state in optimiser.state.items()}
        named = {name: moments.get(each, {}) for name, each in self._model.named_parameters() if each in self._kinds}
        return {"moments": named, "scaler": self._scaler.state_dict()}

    def load_state_dict(self, state: dict[str, Any], saved_names: Iterable[str]) -> None:
        """Restore the moments. Rates and decay stay the recipe's, so that a resumed run can change them.

        ``saved_names`` are those of the saved weights, in their order, by which earlier states number their moments.
        """
        parameters, saved = dict(self._model.named_parameters(remove_duplicate=False)), state["moments"]
        if isinstance(saved, list):
            moments = self._by_position(saved, [parameters[name] for name in saved_names if name in parameters])
        elif unknown := [name for name in saved if parameters.get(name) not in self._kinds]:
            raise RCCError(f"cannot resume: the run trained {unknown[0]}, and this model does not")
        else:
            moments = {parameters[name]: values for name, values in saved.items()}
        for name, parameter in parameters.items():
            if any(value.ndim and value.shape != parameter.shape for value in moments.get(parameter, {}).values()):
                raise RCCError(f"cannot resume: the saved moments of {name} have another shape; start anew with --init")
        for optimiser in self._all:
            own = [parameter for group in optimiser.param_groups for parameter in group["params"]]
            numbered = {number: moments[each] for number, each in enumerate(own) if moments.get(each)}
            optimiser.load_state_dict({**optimiser.state_dict(), "state": numbered})
        if state["scaler"]:
            self._scaler.load_state_dict(state["scaler"])

    def _by_position(self, saved: list[dict[int, Any]], order: Sequence[Tensor]) -> dict[Tensor, Any]:
        """Return the moments of a state before version 4, which kept the gates in a group of their own."""
        gates = {each for layer in self._model.modules() if type(layer) is GatedChannel for each in layer.parameters()}
        groups = _grouped(
            {each: "gate" if each in gates else self._kinds[each] for each in order if each in self._kinds}
        )
        matrices = groups.pop("matrix", [])
        lists = [each for each in ([each for group in groups.values() for each in group], matrices) if each]
        if len(lists) != len(saved) or any(max(s, default=0) >= len(own) for s, own in zip(saved, lists, strict=True)):
            raise RCCError("cannot resume: the run trained more parameters than this model has; start anew with --init")
        return {own[number]: state[number] for state, own in zip(saved, lists, strict=True) for number in state}


def _grouped(kinds: dict[Tensor, str]) -> dict[str, list[Tensor]]:
    groups: dict[str, list[Tensor]] = {}
    for parameter, kind in kinds.items():
        groups.setdefault(kind, []).append(parameter)
    return groups
