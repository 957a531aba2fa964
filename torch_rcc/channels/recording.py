"""Watching a model run, in order to learn what size of gated channel each of its latents needs."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_rcc.channels.channel import Channel
from torch_rcc.channels.gated import GatedChannel
from torch_rcc.channels.layer import configured, replace_layer
from torch_rcc.support.generators import OwnGenerator

_MOST_PASSES = 64


class Recorder(GatedChannel):
    """A temporary substitute for a gated channel, which rounds and records each pass's number, residuals and scales."""

    def __init__(self) -> None:
        super().__init__(1)
        self.passes: deque[tuple[int, Tensor, Tensor]] = deque()  # not a list, which a model's private copy would copy

    def draw(
        self, y: Tensor, scales: Tensor, means: Tensor | None = None, pass_number: int | None = None, noise: Any = None
    ) -> Tensor:
        residuals = y if means is None else y - means
        self.passes.append((pass_number or 0, residuals.cpu().float(), scales.cpu().float()))
        return y - residuals + residuals.round()

    def draw_and_score(
        self, y: Tensor, scales: Tensor, means: Tensor | None = None, pass_number: int | None = None, noise: Any = None
    ) -> tuple[Tensor, Tensor]:
        return self.draw(y, scales, means, pass_number), torch.ones_like(y)

    def widths(self) -> list[int]:
        """Return the size of dimension 1 in each pass, or 1 where that is not one size."""
        found: dict[int, int] = {}
        for number, _, scales in self.passes:
            width = scales.shape[1] if scales.ndim > 2 else 1
            found[number] = width if found.get(number, width) == width else 1
        return [found.get(number, 1) for number in range(max(found, default=0) + 1)]


@torch.no_grad()
def record_channels(
    model: nn.Module, channels: Sequence[Channel], run: Callable[[], object], run_at_other_size: Callable[[], object]
) -> list[tuple[Recorder, list[int]]]:
    """Put a recorder in the place of each of ``channels``, and return it with the widths of its passes.

    The recorders stay in the model, with what they noted during ``run``. The other size shows whether the passes are
    the same for every input.
    """
    rows = []
    for call in (run_at_other_size, run):
        rows.append([Recorder() for _ in channels])
        for old, new in zip(channels, rows[-1], strict=True):
            replace_layer(model, old, new)
        with configured(model, simulate=True), OwnGenerator(0):
            call()
        channels = rows[-1]
    return [
        (recorder, _common_widths(recorder.widths(), other.widths())) for other, recorder in zip(*rows, strict=True)
    ]


def _common_widths(widths: list[int], others: list[int]) -> list[int]:
    if widths == others and len(widths) <= _MOST_PASSES:
        return widths
    sizes = {*widths, *others}
    return [min(sizes) if len(sizes) == 1 else 1]
