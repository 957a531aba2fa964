"""The encoder's check of its own sample. Chance alone trips it less than once in a million."""

import numpy as np

from torch_rcc.coding.arithmetic.kernels import Floats, ScaleBins, kernel
from torch_rcc.coding.arithmetic.priors import BIN_COUNT, BIN_SCALES, BINS_PER_OCTAVE, scale_bins_of

_BAND = 2 * BINS_PER_OCTAVE
_STANDARD_ERRORS = 5.5
_NOISE_TOLERANCE = 0.06  # of the noise's power, and of its bias towards 0 in units of the noise
_SLOPE_TOLERANCE = 0.05
_LEAST_SHARE = 0.01  # of the KL; losing less signal than that does not matter
_PRECISIONS = 1 / (1 + BIN_SCALES**2)
_FURTHEST = 4 / np.sqrt(_PRECISIONS)
_HALF_LOGS = -np.log(_PRECISIONS) / 2


@kernel
def _moments(y: Floats, z: Floats, scale_bins: ScaleBins) -> Floats:
    by_bin = np.zeros((BIN_COUNT, 5))
    for i in range(len(y)):
        scale_bin, noise = np.uint16(scale_bins[i]), z[i] - y[i]
        # Clipped, so that one outlier does not hide the rest.
        signal = min(max(y[i], -_FURTHEST[scale_bin]), _FURTHEST[scale_bin])
        by_bin[scale_bin, 0] += 1
        by_bin[scale_bin, 1] += noise * noise - 1
        by_bin[scale_bin, 2] += noise * ((y[i] > 0) - np.float64(y[i] < 0))
        by_bin[scale_bin, 3] += signal * signal
        by_bin[scale_bin, 4] += noise * signal
    return by_bin


def is_faithful(y: Floats, z: Floats, scale_bins: ScaleBins) -> bool:
    """Tell whether, in every two octaves of scale, the noise's power and bias and the slope of ``z`` are plausible.

    The slope is in units of the signal: a weak signal can vanish whole and leave the noise looking right.
    """
    moments = _moments(y, z, scale_bins)
    kl_nats = moments[:, 0] @ (_HALF_LOGS - 0.5) + (moments[:, 0] + moments[:, 3]) @ _PRECISIONS / 2
    sums = np.add.reduceat(np.column_stack([moments, moments[:, 4] * _PRECISIONS]), range(0, BIN_COUNT, _BAND))
    for count, excess_power, bias, signal, gain, gained_nats in sums[sums[:, 0] > 0].tolist():
        limit = _NOISE_TOLERANCE * count + _STANDARD_ERRORS * count**0.5
        if abs(excess_power) > limit + 3 * count**0.5 + 20 or abs(bias) > limit:
            return False
        is_plausible = abs(gain) <= _SLOPE_TOLERANCE * signal + _STANDARD_ERRORS * signal**0.5
        if not is_plausible and abs(gained_nats) / 2 > _LEAST_SHARE * kl_nats:
            return False
    return True


def is_faithful_posterior(means: Floats, scales: Floats, z: Floats) -> bool:
    """Apply ``is_faithful`` in units of each element's noise, where the prior's scale is ``sqrt(1 / scale**2 - 1)``."""
    return bool(is_faithful(means / scales, z / scales, scale_bins_of(np.sqrt((1 / scales**2 - 1).clip(0)))))
