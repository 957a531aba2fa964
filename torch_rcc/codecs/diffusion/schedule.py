"""Where the steps end. A *level* names a signal-to-noise ratio (SNR), in sixteenths of an octave.

``snr_of``, ``usual_error`` and ``levels_up_to`` are part of the format. The rest only guides an encoder.
"""

import math
from itertools import pairwise

LEVELS_PER_OCTAVE, HIGHEST_LEVEL, SPACINGS = 16, 511, range(-5, 11)
_LOWEST_OCTAVE = -10
# A long step wastes bits on a stale guess, and each step costs about six. These widths, in levels, give the least sum
# of both on the curve that Ho et al. report for CIFAR-10.
_FIRST_LEVEL, _WIDEST, _NARROWEST, _LEVELS_PER_NARROWING = 80, 42, 9, 5
_CIFAR_VALUES = 3072


def snr_of(level: int) -> float:
    """Return the SNR of a level. Level 0 stands for nothing sent."""
    return 2 ** (level / LEVELS_PER_OCTAVE + _LOWEST_OCTAVE) if level else 0.0


def usual_error(snr: float) -> float:
    """Return the root mean square error of a guess at this SNR, as fitted to the table of Ho et al.

    It gives each step its prior. The coder corrects that for other pictures and models.
    """
    return (3.5 + 27 * snr**0.6 + snr) ** -0.5


def _usual_levels() -> list[int]:
    """Return level 0, and the levels at which the steps of spacing 0 end."""
    levels = [0, _FIRST_LEVEL]
    while levels[-1] < HIGHEST_LEVEL:
        levels.append(levels[-1] + max(_NARROWEST, _WIDEST - levels[-1] // _LEVELS_PER_NARROWING))
    return levels


def levels_up_to(last: int, spacing: int, most_steps: int = 0) -> list[int]:
    """Return the level at which each step ends. A step spans ``2 ** (spacing / 3)`` of those of spacing 0."""
    usual, levels = _usual_levels(), list[int]()
    while len(levels) + 1 != most_steps:
        place = min((len(levels) + 1) * 2 ** (spacing / 3), len(usual) - 1)
        before, after = usual[math.floor(place)], usual[math.ceil(place)]
        level = round(before + place % 1 * (after - before))
        if level >= last:
            break
        levels.append(level)
    return [*levels, last]


def _likely_bits(start: int, end: int) -> float:
    """Return the bits a value that a step between two levels takes, for a usual signal."""
    return 0.6 * math.log2(1 + (snr_of(end) - snr_of(start)) * usual_error(snr_of(start)) ** 2)


def spacing_for(values: int, last: int, most_steps: int = 0) -> int:
    """Return the spacing for a signal of so many ``values``. A larger one repays more steps, if they are allowed."""

    def bits_at(spacing: int) -> float:
        return sum(_likely_bits(*step) for step in pairwise([0, *levels_up_to(last, spacing, most_steps)]))

    best = min(max(round(1.5 * math.log2(_CIFAR_VALUES / values)), SPACINGS[0]), SPACINGS[-1])
    return min(range(best, SPACINGS.stop), key=bits_at) if most_steps else best


def likely_level(values: int, size: int) -> int:
    """Return the level that a usual signal of so many ``values`` reaches in ``size`` bytes."""
    bits = 0.0
    for level in range(1, HIGHEST_LEVEL):
        bits += values * _likely_bits(level - 1, level)
        if bits > 8 * size:
            return level
    return HIGHEST_LEVEL


def level_of_quality(quality: float, is_latent: bool) -> int:
    """Return the last level for a quality from 1 to 12. A VAE's latents are denser than pixels, and need less."""
    return round(110 + 12 * quality if is_latent else 170 + 16 * quality)
