"""Picking the *active* elements of a Gaussian pass, so that the coder visits the others only once.

In an image's latents, nine elements in ten are *silent*: their prior is faint, and their ``y`` is next to 0. They take
no part in the search. Their sample is plain noise, which one sweep makes once the path is known.
"""

from typing import NamedTuple

import numpy as np

from torch_rcc.coding.arithmetic.kernels import Floats, ScaleBins, Singles, inline, kernel
from torch_rcc.coding.arithmetic.randomness import Key, derived
from torch_rcc.coding.format.trellis import FAINT_BINS
from torch_rcc.coding.methods.chunked.search import negligible_size
from torch_rcc.coding.methods.trellis.codebook.values import Elements, Picks, light_values
from torch_rcc.coding.methods.trellis.paths.structure import ENTRIES, PLACES

_LARGEST_SILENT = 0.08  # the noise of a silent element has a mean of -y
_RUN = 256  # elements that are first counted on vectors, and skipped if all are silent


class Active(NamedTuple):
    """The indices of a pass's active elements, with their ``y`` and their scale bins."""

    elements: Elements
    y: Floats
    scale_bins: ScaleBins


@inline
def _is_active(y: float, scale_bin: int, silent_size: float) -> bool:
    return (scale_bin >= FAINT_BINS) | (abs(y) > silent_size)


@kernel
def active_in(y: Floats, scale_bins: ScaleBins, kl_nats: float) -> Active:
    """Return the elements that the encoder searches. The others hold a negligible share of the pass's ``kl_nats``."""
    elements, count = np.empty(len(y) + 1, np.uint32), 0
    silent_size = negligible_size(y, kl_nats, _LARGEST_SILENT)
    for first in range(0, len(y), _RUN):
        values, bins, found = y[first : first + _RUN], scale_bins[first : first + _RUN], 0
        for i in range(len(values)):
            found += _is_active(values[i], bins[i], silent_size)
        for i in range(len(values) if found else 0):
            elements[np.uint64(count)] = first + i
            count += _is_active(values[i], bins[i], silent_size)
    own_y, own_bins = np.empty(count), np.empty(count, np.int16)
    for i, element in enumerate(elements[:count]):
        own_y[i], own_bins[i] = y[element], scale_bins[element]
    return Active(elements[:count], own_y, own_bins)


@kernel
def not_faint(scale_bins: ScaleBins) -> tuple[Elements, ScaleBins]:
    """Return the elements that a decoder lists, and their scale bins. It treats every faint one as silent."""
    elements, own_bins, count = np.empty(len(scale_bins) + 1, np.uint32), np.empty(len(scale_bins) + 1, np.int16), 0
    for first in range(0, len(scale_bins), _RUN):
        bins, highest = scale_bins[first : first + _RUN], np.int16(0)
        for i in range(len(bins)):
            highest = max(highest, bins[i])
        for i in range(len(bins) if highest >= FAINT_BINS else 0):
            elements[np.uint64(count)], own_bins[np.uint64(count)] = first + i, bins[i]
            count += bins[i] >= FAINT_BINS
    return elements[:count], own_bins[:count]


@kernel
def with_silent_noise(z: Floats, elements: Elements, size: int, table: Singles, picks: Picks, key: Key) -> Floats:
    """Return the sample of a whole pass of ``size``, given the sample ``z`` of its listed ``elements``."""
    if len(z) == size:
        return z
    whole = light_values(table, derived(key, PLACES), derived(key, ENTRIES), picks, size)
    for i, element in enumerate(elements):
        whole[element] = z[i]
    return whole
