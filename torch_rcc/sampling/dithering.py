"""Dithered quantisation: an exact sample of a uniform target, with no search."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as td

from torch_rcc.errors import RCCError
from torch_rcc.sampling.distributions import candidate_uniforms, double, shape_of, unwrap


def _dither(seed: int, shape: tuple[int, ...]) -> Tensor:
    return candidate_uniforms(seed, np.array([1]), shape)[0]


def quantise(target: Any, seed: int) -> tuple[Tensor, Tensor]:
    """Return the cells ``K = round(y - U)``, and the step in which ``y`` is measured."""
    box = unwrap(target)
    if not isinstance(box, td.Uniform):
        raise RCCError(f"dither sends a Uniform target, not a {type(box).__name__}; use hybrid")
    step = double(box.high) - double(box.low)
    centre = (double(box.high) + double(box.low)) / (2 * step)
    return torch.round(centre - _dither(seed, shape_of(box))).long(), step


def reconstruct(cells: Tensor, step: Tensor, seed: int) -> Tensor:
    """Return ``Z = K + U``."""
    return (cells + _dither(seed, tuple(cells.shape))) * step
