"""The encoder's check of its own sample. Chance alone trips it less than once in a million.

A short pass says little about its noise, so the sums that are checked also run on over the whole string.
"""

import math

import numpy as np

from torch_rcc.coding.arithmetic.kernels import Floats, ScaleBins, kernel
from torch_rcc.coding.arithmetic.priors import BIN_COUNT, BIN_SCALES, BINS_PER_OCTAVE, scale_bins_of
from torch_rcc.coding.entropy.symbols import SymbolWriter
from torch_rcc.coding.format.trellis import FAINT_BINS

_BAND = 2 * BINS_PER_OCTAVE
_BANDS = -(-BIN_COUNT // _BAND)
_STANDARD_ERRORS = 5.5
_NOISE_TOLERANCE = 0.06  # of the noise's power, and of its bias towards 0 in units of the noise
_SLOPE_TOLERANCE, _STRICT_TOLERANCE = 0.05, 0.015
_LEAST_SHARE = 0.01  # of the KL; losing less signal than that does not matter
_PRECISIONS = 1 / (1 + BIN_SCALES**2)
_FURTHEST = 4 / np.sqrt(_PRECISIONS)
_NATS_AT_ZERO = (_PRECISIONS - 1 - np.log(_PRECISIONS)) / 2
_LANES = 4  # sets of sums that take turns, so that no addition waits for the one before
_RUN = 1 << 14  # elements that are counted in 16 bits
_FIGURES = 7
_COUNT, _EXCESS_POWER, _BIAS, _SIGNAL, _GAIN, _GAINED_NATS, _KL_NATS = range(_FIGURES)


@kernel
def sums_of(y: Floats, z: Floats, scale_bins: ScaleBins) -> Floats:
    """Return the sums by which a sample is judged, for every two octaves of scale."""
    lanes, sums = np.zeros((_LANES, _BANDS, _FIGURES)), np.zeros((_BANDS, _FIGURES))
    for i in range(len(y)):
        scale_bin, noise = np.uint16(scale_bins[i]), z[i] - y[i]
        # Clipped, so that one outlier does not hide the rest.
        signal = min(max(y[i], -_FURTHEST[scale_bin]), _FURTHEST[scale_bin])
        own, weighted = lanes[i & (_LANES - 1), scale_bin // np.uint16(_BAND)], signal * _PRECISIONS[scale_bin] / 2
        own[_COUNT] += 1
        own[_EXCESS_POWER] += noise * noise - 1
        own[_BIAS] += noise * ((y[i] > 0) - np.float64(y[i] < 0))
        own[_SIGNAL] += signal * signal
        own[_GAIN] += noise * signal
        own[_GAINED_NATS] += noise * weighted
        own[_KL_NATS] += _NATS_AT_ZERO[scale_bin] + signal * weighted
    for lane in range(_LANES):
        for band in range(_BANDS):
            for figure in range(_FIGURES):
                sums[band, figure] += lanes[lane, band, figure]
    return sums


@kernel
def with_silent_counted(sums: Floats, scale_bins: ScaleBins) -> Floats:
    """Count all of a pass's ``scale_bins`` in the faint bands of ``sums``. Silent elements add nothing else to them."""
    for band in range(FAINT_BINS // _BAND):
        count = 0
        for first in range(0, len(scale_bins), _RUN):
            run, found = scale_bins[first : first + _RUN], np.int16(0)
            for i in range(len(run)):
                found = np.int16(found + np.int16(np.uint16(run[i] - band * _BAND) < _BAND))
            count += int(found)
        sums[band, _COUNT] = count
    return sums


def posterior_sums_of(means: Floats, scales: Floats, z: Floats) -> Floats:
    """Return ``sums_of`` in units of each element's noise, where the prior's scale is ``sqrt(1 / scale**2 - 1)``."""
    return sums_of(means / scales, z / scales, scale_bins_of(np.sqrt((1 / scales**2 - 1).clip(0))))


@kernel
def are_plausible(sums: Floats) -> bool:
    """Tell whether, in every band, the noise's power and bias and the slope of ``z`` are plausible.

    The slope is in units of the signal: a weak signal can vanish whole and leave the noise looking right.
    """
    kl_nats = 0.0
    for band in range(_BANDS):
        kl_nats += sums[band, _KL_NATS]
    for band in range(_BANDS):
        count, signal = sums[band, _COUNT], sums[band, _SIGNAL]
        limit = _NOISE_TOLERANCE * count + _STANDARD_ERRORS * math.sqrt(count)
        if abs(sums[band, _EXCESS_POWER]) > limit + 3 * math.sqrt(count) + 20 or abs(sums[band, _BIAS]) > limit:
            return False
        is_plausible = abs(sums[band, _GAIN]) <= _SLOPE_TOLERANCE * signal + _STANDARD_ERRORS * math.sqrt(signal)
        if not is_plausible and abs(sums[band, _GAINED_NATS]) > _LEAST_SHARE * kl_nats:
            return False
    return True


@kernel
def has_right_power(sums: Floats) -> bool:
    """Tell whether the noise's power is near 1 in every band. This is stricter than ``are_plausible``."""
    for band in range(_BANDS):
        count = sums[band, _COUNT]
        if abs(sums[band, _EXCESS_POWER]) > _STRICT_TOLERANCE * count + 3 * math.sqrt(count) + 10:
            return False
    return True


class StringCheck:
    """The check of one string's samples, which keeps the sums of those that were sent."""

    def __init__(self, writer: SymbolWriter) -> None:
        self._total = writer.remembered("checked sums", (_BANDS, _FIGURES))

    def accepts(self, sums: Floats) -> bool:
        """Tell whether a sample is plausible, both alone and together with all before it."""
        return bool(are_plausible(sums) and are_plausible(self._total + sums))

    def add(self, sums: Floats) -> None:
        self._total += sums
