"""Correcting, in the encoder, the errors that the networks make on strong and fine patterns.

The networks return a mesh or a halftone with an error that is a few percent of its contrast, whatever the quality. At
high qualities that is far more than the channel's noise. So the encoder tries such a picture, adds the error to its
input, and tries again. The decoder needs no change. Most photos have no such pattern, and are never tried.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

_CELL = 32  # the side of the squares in which patterns are looked for
_PATTERN_CONTRAST = 0.12  # the root mean square of a cell's pixels, less the mean of their 3 x 3 neighbours
_MOST_CORRECTIONS = 4


class CodingTrial(NamedTuple):
    """The pictures that a decoder would get if the channel added no noise, and the bits that each would take."""

    x_hat: Tensor
    bits: Tensor


def patterned_pixels(x: Tensor) -> Tensor:
    """Return a mask, ``(batch, 1, H, W)``, of the cells with a strong and fine pattern, and of their neighbours."""
    detail = x - F.avg_pool2d(x, 3, stride=1, padding=1, count_include_pad=False)
    contrast = F.avg_pool2d(detail.square(), _CELL).amax(1, keepdim=True).sqrt()
    nearby_contrast = F.max_pool2d(contrast, 3, stride=1, padding=1)
    return F.interpolate(nearby_contrast, scale_factor=_CELL) > _PATTERN_CONTRAST


@torch.no_grad()
def correction_of(x: Tensor, noise: Tensor, try_coding: Callable[[Tensor], CodingTrial]) -> Tensor:
    """Return what to add to the pictures ``x`` so that they decode better. For most pictures that is 0.

    A correction is kept only if it lowers the picture's cost in bits and squared error together.

    Args:
        noise: The channel's noise in pixel values, of shape ``(batch, 1, 1, 1)``. It sets the price of an error.
    """
    best, mask = torch.zeros_like(x), patterned_pixels(x)
    is_improving = mask.flatten(1).any(1)
    correction, least_cost = best, torch.full((len(x),), math.inf, device=x.device)
    for _ in range(1 + _MOST_CORRECTIONS):
        if not is_improving.any():
            break
        trial = try_coding(x + correction)
        error = x - trial.x_hat.clamp(0, 1)
        cost = trial.bits + (error / noise).square().sum((1, 2, 3)) / (2 * math.log(2))
        is_improving = is_improving & (cost < least_cost)
        least_cost = torch.where(is_improving, cost, least_cost)
        best = torch.where(is_improving[:, None, None, None], correction, best)
        correction = best + error * mask
    return best
