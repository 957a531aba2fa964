"""Counting the steps that are skipped because a number is not finite, and saying why."""

from dataclasses import dataclass

from torch_rcc.errors import NotFinite
from torch_rcc.training.objective import Losses

_MOST_IN_A_ROW = 25  # loss scaling alone skips about 16 at the start


@dataclass
class SkippedSteps:
    """The steps of a run that changed no weight.

    Attributes:
        distortion: The name of the run's distortion.
        scales_loss: The run is in float16, where loss scaling skips some steps by design.
        cause: Of the last one.
    """

    distortion: str
    scales_loss: bool
    count: int = 0
    in_a_row: int = 0
    cause: str = "a loss or a gradient was not finite"

    def record(self, is_taken: bool, losses: Losses, step: int, last_step: int) -> None:
        """Count ``step``, the first being 1. Raise if too many in a row are skipped, or all of a run."""
        if is_taken:
            self.in_a_row = 0
            return
        self.count, self.in_a_row = self.count + 1, self.in_a_row + 1
        self.cause = self._cause_of(losses, has_learnt=self.count < step)
        if self.in_a_row >= _MOST_IN_A_ROW or (self.count == last_step and not self.scales_loss):
            raise NotFinite(f"{self.in_a_row} steps in a row were skipped, up to step {step}: {self.cause}")

    def summary(self, steps: int) -> str:
        return f"{self.count:,} of {steps:,} steps were skipped: {self.cause}"

    def _cause_of(self, losses: Losses, has_learnt: bool) -> str:
        if not losses.is_model_finite():
            advice = "try a lower learning rate" if has_learnt else "it has not learnt yet, so look at its code"
            return f"the model's picture or rate is not finite ({advice})"
        if not losses.loss.isfinite():
            return f"the distortion {self.distortion} is not finite, though the model's picture and rate are"
        if self.scales_loss:
            return "the gradient overflows float16, which is usual in a few steps while the loss scale settles"
        return (
            f"the loss is finite, and its gradient is not finite (look for a root or a logarithm of 0 in the "
            f"distortion {self.distortion} or in the model)"
        )
