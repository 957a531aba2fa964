"""The files of a training run. Each is whole on its own, so a run can be killed at any moment."""

import io
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torch_rcc.checkpoints.saving import save_model
from torch_rcc.checkpoints.state_dicts import read_torch_file
from torch_rcc.coding.defaults import Default
from torch_rcc.errors import NotFinite, RCCError
from torch_rcc.support.files import write_atomically
from torch_rcc.support.forks import CachedProperty
from torch_rcc.support.nested import mapped
from torch_rcc.training.optimisers import Optimisers
from torch_rcc.training.recipe import Recipe
from torch_rcc.training.skipping import SkippedSteps
from torch_rcc.training.weights import RunningAverage

VERSION = 4  # docs/format.md says what each version added
_FIXED_KEYS = ("architecture", "options", "channel", "freeze")
_LOSS_KEYS = ("metric", "lambdas", "blank_lambda", "crop_size", "hold_out_every")  # a change resets the best loss


@dataclass
class Run:
    """All that a run needs in order to go on.

    Attributes:
        distortion: The import path of the user's own distortion, if there is one.
        best: The least validation loss so far, and its step.
    """

    model: nn.Module
    average: RunningAverage | None
    optimisers: Optimisers
    recipe: Recipe
    distortion: str | None
    skipped: SkippedSteps
    step: int = 0
    best: tuple[float, int] | None = None

    @property
    def result(self) -> nn.Module:
        """The model that is validated and written."""
        return self.model if self.average is None else self.average.module


class RunFolder:
    """Writes a run's checkpoints and training state, and restores a run from that state."""

    def __init__(self, path: Path) -> None:
        self.model_path, self.best_path = path / "model.safetensors", path / "best.safetensors"
        self.state_path, self.log_path = path / "state.pt", path / "logs"
        self._is_resumed = False
        self.saved_step: int | None = None  # of this run's last checkpoint

    def check_is_free(self) -> None:
        if self.state_path.exists():
            raise RCCError(
                f"{self.state_path} already exists; use --resume to continue that run or --force to replace it"
            )
        for path in (self.model_path, self.best_path):
            if path.exists():
                raise RCCError(
                    f"{path} already exists, with no state.pt to resume; "
                    "start from it with --init and another output folder, or replace it with --force"
                )

    def save(self, run: Run) -> None:
        weights = run.model.state_dict()
        if not all(value.isfinite().all() for value in weights.values()):
            raise NotFinite(f"the weights are not finite at step {run.step} (try a lower learning rate)")
        state = {
            "version": VERSION,
            "step": run.step,
            "recipe": {key: value for key, value in asdict(run.recipe).items() if not isinstance(value, Default)},
            "model": weights,
            "optimisers": run.optimisers.state_dict(),
            "average": None if run.average is None else run.average.state_dict(),
            "distortion": run.distortion,
            "best": run.best,
            "skipped": run.skipped.count,
        }
        buffer = io.BytesIO()
        torch.save(mapped(torch.Tensor.cpu, state), buffer)
        write_atomically(self.state_path, buffer.getvalue(), overwrite=True)
        save_model(run.result, self.model_path, half=run.recipe.half_weights, overwrite=True)
        self.saved_step = run.step
        self.save_if_best(run)
        if run.best is None and not self._is_resumed:  # any such file belongs to the run that --force replaces
            self.best_path.unlink(missing_ok=True)

    def save_if_best(self, run: Run) -> None:
        if run.best is not None and run.best[1] == run.step:
            save_model(run.result, self.best_path, half=run.recipe.half_weights, overwrite=True)

    def check_resumes(self, recipe: Recipe, distortion: str | None) -> None:
        """Raise unless the saved run can continue with this recipe and distortion."""
        if (used := self._state.get("distortion")) and distortion is None:
            raise RCCError(f"cannot resume: the run has the distortion {used}; give it as --distortion again")
        before = Recipe(**self._state["recipe"])
        recipe = replace(recipe, options=before.options | recipe.options)  # --init may have filled them in
        if isinstance(recipe.channel, Default) and before.channel == "gated":  # as --init may have done
            recipe = replace(recipe, channel="gated")
        for key in _FIXED_KEYS:
            if getattr(before, key) != getattr(recipe, key):
                raise RCCError(f"cannot resume: {key} was {getattr(before, key)!r} and is now {getattr(recipe, key)!r}")
        if bool(before.matrix_learning_rate) != bool(recipe.matrix_learning_rate):
            raise RCCError("cannot resume: matrix_learning_rate cannot change to or from 0")

    def restore(self, run: Run) -> None:
        """Restore all but the model's weights, which are read as any checkpoint's are."""
        state, self._is_resumed = self._state, True
        run.optimisers.load_state_dict(state["optimisers"], state["model"])
        if run.average is not None and state.get("average"):
            run.average.load_state_dict(state["average"])
        run.step, before = int(state["step"]), Recipe(**state["recipe"])
        is_same_loss = all(getattr(before, key) == getattr(run.recipe, key) for key in _LOSS_KEYS)
        run.best = state.get("best") if is_same_loss and state.get("distortion") == run.distortion else None
        self.saved_step, run.skipped.count = run.step, int(state.get("skipped", 0))
        del self._state

    @CachedProperty
    def _state(self) -> dict[str, Any]:
        state = read_torch_file(self.state_path)
        if not isinstance(state, dict) or state.get("version") not in range(1, VERSION + 1):
            raise RCCError(f"{self.state_path} is not a training state of version 1 to {VERSION}")
        return state
