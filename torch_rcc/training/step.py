"""One step of training, from a batch of crops to the running average. Nothing in it waits for the device."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_rcc.training.objective import Losses, Objective
from torch_rcc.training.run_folder import Run


class TrainingStep:
    """Updates a run's weights on one batch.

    Args:
        losses_of: The ``objective``, or a wrapper of it that shares gradients with other ranks.
    """

    def __init__(self, run: Run, objective: Objective, losses_of: Callable[[Tensor, Tensor], Losses]) -> None:
        self.objective, self.optimisers, self._run = objective, run.optimisers, run
        self._losses_of = losses_of
        self._compiled_losses_of = torch.compile(losses_of) if run.recipe.compile else losses_of

    def __call__(self, crops: Tensor, quality_indexes: Tensor, *, compiled: bool = True) -> Tensor:
        """Take the step. Return the fields of ``Losses`` and then 1, or 0 if it was skipped, in one tensor."""
        with self.objective.at(quality_indexes):
            losses = (self._compiled_losses_of if compiled else self._losses_of)(crops, quality_indexes)
            is_taken = self.optimisers.descend(losses.loss + losses.auxiliary)
        if self._run.average is not None:
            self._run.average.update(self._run.model)
        return torch.stack([each.detach().float() for each in (*losses, is_taken)])
