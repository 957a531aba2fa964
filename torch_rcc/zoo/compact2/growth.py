"""Starting a ``compact2`` model from a trained ``compact`` one, with nearly the same function."""

from typing import Any

import torch
from torch import Tensor

from torch_rcc.zoo.compact.model import CompactModel
from torch_rcc.zoo.compact2.model import Compact2Model
from torch_rcc.zoo.compact2.quality import QUALITIES
from torch_rcc.zoo.shared.conventions import HYPER_CHANNELS

_RENAMED = {
    "context.hyper_stem.0.": "context.hyper_stem.",
    "context.hyper_stem.1.": "context.hyper_mix.",
    "context.interpolate.": "context.interpolations.1.",
}
_WEAKEST = 64  # channels
_BY_PASS = ("blocks", "heads", "embeddings")


@torch.no_grad()
def grow(model: Compact2Model, smaller: CompactModel) -> None:
    """Copy what ``smaller`` has learned into a new ``model``. Raises ``RuntimeError`` if their widths differ."""
    old, new = smaller.state_dict(), model.state_dict()
    for name, value in old.items():
        if name.endswith("quality_bias"):
            new[f"{name}.knots"] = _extended(value)
        elif not name.endswith(("spreads", "linear_path", "pixel_noise", "hyper_log_scales")):
            for target in _new_names(name):
                new[target] = value
    new["hyper_prior.first.knots"][:, HYPER_CHANNELS : 2 * HYPER_CHANNELS] = _extended(old["context.hyper_log_scales"])
    new["hyper_prior.first.knots"][:, 2 * HYPER_CHANNELS :] = 0.5  # gates open
    analysis, synthesis = old["g_a.linear_path"], old["g_s.linear_path"]
    # The new analysis rows are orthogonal to the old synthesis, and the new synthesis rows to the old analysis.
    new_synthesis = _complement(analysis, new["g_a.linear_path"][len(analysis) :])
    new_analysis = _complement(synthesis, new_synthesis)
    new["g_a.linear_path"], new["g_s.linear_path"] = (
        torch.cat([analysis, new_analysis]),
        torch.cat([synthesis, new_synthesis]),
    )
    model.load_state_dict(new)
    # A shut gate passes almost no gradient, so the new channels start open wherever the weakest old ones are.
    heads: Any = model.context.heads
    weakest = heads[-3]
    for head in heads[-2:]:
        head.matrix.unflatten(0, (3, -1))[1] = weakest.matrix.unflatten(0, (3, -1))[1, -_WEAKEST:].mean(0)
        head.bias.view(3, -1)[1] = weakest.bias.view(3, -1)[1, -_WEAKEST:].mean()


def _new_names(name: str) -> list[str]:
    """Return a weight's new names. The first pass splits in two that share a head and embedding; later ones move up."""
    parts = name.split(".", 3)
    if parts[0] == "context" and parts[1] in _BY_PASS:
        number = int(parts[2])
        numbers = [number + 1] if number else [0] if parts[1] == "blocks" else [0, 1]
        return [f"context.{parts[1]}.{new}.{parts[3]}" for new in numbers]
    return [next((name.replace(old, new) for old, new in _RENAMED.items() if name.startswith(old)), name)]


def _extended(by_quality: Tensor) -> Tensor:
    rows = by_quality.flatten(1)
    return torch.cat([rows, rows[-1:].expand(QUALITIES - len(rows), -1)])


def _complement(rows: Tensor, guesses: Tensor) -> Tensor:
    """Return the orthonormal rows nearest to ``guesses`` that are orthogonal to ``rows``."""
    basis = torch.linalg.svd(rows).Vh[len(rows) :]
    left, _, right = torch.linalg.svd(guesses @ basis.T)
    return left @ right @ basis
