"""The files of a training run. Each is whole on its own, so a run can be killed at any moment."""

import io
from dataclasses import asdict, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torch_rcc.errors import RCCError
from torch_rcc.files import write_atomically
from torch_rcc.training.optimisers import Optimisers
from torch_rcc.training.recipe import Recipe
from torch_rcc.zoo.checkpoints import save_model
from torch_rcc.zoo.state_dicts import read_torch_file

VERSION = 1
_FIXED_KEYS = ("architecture", "options", "channel")


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.model_path, self.state_path, self.log_path = (
            path / "model.safetensors",
            path / "state.pt",
            path / "logs",
        )

    def check_is_free(self) -> None:
        if self.state_path.exists():
            raise RCCError(
                f"{self.state_path} already exists; use --resume to continue that run or --force to replace it"
            )
        if self.model_path.exists():
            raise RCCError(
                f"{self.model_path} already exists, with no state.pt to resume; "
                "start from it with --init and another output folder, or replace it with --force"
            )

    def save(self, model: nn.Module, optimisers: Optimisers, recipe: Recipe, step: int) -> None:
        weights = model.state_dict()
        if not all(value.isfinite().all() for value in weights.values()):
            raise RCCError(f"the weights are not finite at step {step}; the last checkpoint is kept")
        state = {"version": VERSION, "step": step, "recipe": asdict(recipe), "model": weights}
        buffer = io.BytesIO()
        torch.save({**state, "optimisers": optimisers.state_dict()}, buffer)
        write_atomically(self.state_path, buffer.getvalue(), overwrite=True)
        save_model(model, self.model_path, half=recipe.half_weights, overwrite=True)

    def check_resumes(self, recipe: Recipe) -> None:
        before = Recipe(**self._state["recipe"])
        recipe = replace(recipe, options=before.options | recipe.options)  # --init may have filled them in
        for key in _FIXED_KEYS:
            if getattr(before, key) != getattr(recipe, key):
                raise RCCError(f"cannot resume: {key} was {getattr(before, key)!r} and is now {getattr(recipe, key)!r}")
        if bool(before.matrix_learning_rate) != bool(recipe.matrix_learning_rate):
            raise RCCError("cannot resume: matrix_learning_rate cannot change to or from 0")

    def restore(self, optimisers: Optimisers) -> int:
        """Return the number of steps already taken. The weights are read as any checkpoint's are."""
        optimisers.load_state_dict(self._state["optimisers"])
        return int(vars(self).pop("_state")["step"])

    @cached_property
    def _state(self) -> dict[str, Any]:
        state = read_torch_file(self.state_path)
        if not isinstance(state, dict) or state.get("version") != VERSION:
            raise RCCError(f"{self.state_path} is not a training state of version {VERSION}")
        return state
