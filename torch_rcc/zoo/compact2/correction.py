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
# A cell's contrast is the root mean square of its pixels, less the mean of their 3 x 3 neighbours. It counts as a
# pattern from this contrast on, unless the channel's noise would hide the networks' error.
_LEAST_CONTRAST, _LEAST_CONTRAST_OVER_NOISE = 0.16, 8
_SHARE_OF_ERROR = 0.6  # that one correction adds. The networks amplify some patterns, so the whole error overshoots
_MOST_CORRECTIONS = 6
_LEAST_GAIN, _IDLE_TRIES = 0.0005, 2  # the search ends after so many tries in a row save less than this share


class CodingTrial(NamedTuple):
    """The pictures that a decoder would get if the channel added no noise, and the bits that each would take."""

    x_hat: Tensor
    bits: Tensor


def patterned_pixels(x: Tensor, noise: Tensor) -> Tensor:
    """Return a mask, ``(batch, 1, H, W)``, of the cells with a strong and fine pattern, and of their neighbours."""
    detail = x - F.avg_pool2d(x, 3, stride=1, padding=1, count_include_pad=False)
    contrast = F.avg_pool2d(detail.square(), _CELL).amax(1, keepdim=True).sqrt()
    nearby_contrast = F.max_pool2d(contrast, 3, stride=1, padding=1)
    least_contrast = (_LEAST_CONTRAST_OVER_NOISE * noise).clamp_min(_LEAST_CONTRAST)
    return F.interpolate(nearby_contrast, scale_factor=_CELL) > least_contrast


def corrected(x: Tensor, noise: Tensor, try_coding: Callable[[Tensor, Tensor], CodingTrial]) -> Tensor:
    """Return the pictures ``x``, changed so that they decode better. Most pictures stay as they are.

    Args:
        noise: The channel's noise in pixel values, of shape ``(batch, 1, 1, 1)``. It sets the price of an error.
        try_coding: Takes some of the pictures, and their numbers in the batch.
    """
    with torch.no_grad():
        mask = patterned_pixels(x, noise)
        items = mask.flatten(1).any(1).nonzero()[:, 0]
        if not len(items):
            return x
        correction = _correction_of(x[items], mask[items], noise[items], lambda changed: try_coding(changed, items))
    return x.index_add(0, items, correction.to(x.dtype))


def _correction_of(x: Tensor, mask: Tensor, noise: Tensor, try_coding: Callable[[Tensor], CodingTrial]) -> Tensor:
    """Return what to add to ``x`` where ``mask`` holds.

    A correction is kept only if it lowers the picture's cost in bits and squared error together. If it does
    not, half of it is tried next.
    """
    best = torch.zeros_like(x)
    step, least_cost = torch.zeros_like(x), torch.full_like(noise, math.inf)
    tries_left = torch.full_like(noise, _IDLE_TRIES)
    for _ in range(1 + _MOST_CORRECTIONS):
        if not tries_left.any():
            break
        trial = try_coding(x + best + step)
        error = x - trial.x_hat.clamp(0, 1)
        cost = (trial.bits + (error / noise).square().sum((1, 2, 3)) / (2 * math.log(2))).view_as(noise)
        is_better = (tries_left > 0) & (cost < (1 - _LEAST_GAIN) * least_cost)
        best, least_cost = torch.where(is_better, best + step, best), torch.where(is_better, cost, least_cost)
        step = torch.where(is_better, _SHARE_OF_ERROR * error * mask, step / 2)
        tries_left = torch.where(is_better, _IDLE_TRIES, tries_left - 1).clamp_min(0)
    return best
