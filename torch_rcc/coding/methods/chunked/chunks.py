"""Cutting elements into chunks that are cheap enough to search.

The decoder does not know the KL, so the first cuts follow the KL expected under the prior. The
encoder then names the outliers, and halves every chunk that still holds too much. These choices
depend on ``y`` and never on a candidate, so they do not disturb the law of the sample.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torch_rcc.coding.arithmetic.kernels import Flags, Floats, Integers
from torch_rcc.coding.entropy.symbols import SymbolReader, SymbolWriter
from torch_rcc.coding.format.chunked import LEAST_EXPECTED_BITS
from torch_rcc.coding.settings import Settings

MARGIN_BITS = 3  # a chunk may hold this much more than expected before it is halved


@dataclass(frozen=True)
class ChunkPlan:
    """The division of elements into chunks.

    Chunk ``c`` is the elements ``members[bounds[c] : bounds[c + 1]]``. The ``escaped`` elements are in no chunk.
    """

    members: Integers
    bounds: Integers
    escaped: Integers

    def sums(self, values: Floats) -> Floats:
        """Add up, for each chunk, values given per element."""
        return np.diff(_running_total(values[self.members])[self.bounds])

    def candidate_counts(self, kl_bits: Floats, settings: Settings) -> Integers:
        return 1 << np.ceil(self.sums(kl_bits)).clip(0).astype(np.int64) + settings.extra_bits

    def spread(self, values: Integers) -> Integers:
        """Repeat values given per chunk for each of its members."""
        return np.repeat(values, np.diff(self.bounds))


def _running_total(values: Floats) -> Floats:
    return np.concatenate([[0.0], np.cumsum(values)])


def chunk_starts(expected_bits: Floats, budget_bits: int) -> Integers:
    """Return where each chunk begins, so that each holds about ``budget_bits``."""
    chunk_of_element = np.cumsum(np.maximum(expected_bits, LEAST_EXPECTED_BITS)) / budget_bits
    return np.flatnonzero(np.diff(chunk_of_element.astype(np.int64), prepend=-1))


def _halve(starts: Integers, count: int, too_full: Callable[[Integers, Integers], Flags]) -> tuple[Integers, Flags]:
    """Return the starts of the final chunks, and which elements are too much even alone."""
    stops = np.append(starts[1:], count)[: len(starts)]
    is_start, alone = np.zeros(count, np.bool_), np.zeros(count, np.bool_)
    while len(starts):
        full = too_full(starts, stops)
        is_start[starts[~full]] = True
        alone[starts[full & (stops - starts == 1)]] = True
        divisible = full & (stops - starts > 1)
        starts, stops = starts[divisible], stops[divisible]
        middles = (starts + stops) // 2
        starts, stops = np.concatenate([starts, middles]), np.concatenate([middles, stops])
    return np.flatnonzero(is_start[~alone]), alone


def _plan(
    count: int,
    outliers: Integers,
    expected_bits: Floats,
    settings: Settings,
    too_full: Callable[[Integers, Integers], Flags],
) -> ChunkPlan:
    kept = np.delete(np.arange(count), outliers)
    starts, alone = _halve(chunk_starts(expected_bits[kept], settings.chunk_bits), len(kept), too_full)
    members = kept[~alone]
    return ChunkPlan(members, np.append(starts, len(members)), np.concatenate([outliers, kept[alone]]))


def write_plan(
    writer: SymbolWriter, kl_bits: Floats, is_outlier: Flags, expected_bits: Floats, settings: Settings
) -> ChunkPlan:
    """Cut the elements into chunks, and write the outliers and the halvings, which ``read_plan`` needs."""
    outliers = np.flatnonzero(is_outlier)
    writer.positions(outliers, len(kl_bits))
    total = _running_total(kl_bits[~is_outlier])

    def too_full(starts: Integers, stops: Integers) -> Flags:
        full = total[stops] - total[starts] > settings.chunk_bits + MARGIN_BITS
        writer.learned("halved", full.astype(np.int64), 2)
        return full

    return _plan(len(kl_bits), outliers, expected_bits, settings, too_full)


def read_plan(reader: SymbolReader, expected_bits: Floats, settings: Settings) -> ChunkPlan:
    count = len(expected_bits)
    outliers = reader.positions(count)

    def too_full(starts: Integers, stops: Integers) -> Flags:
        return reader.learned("halved", len(starts), 2).astype(np.bool_)

    return _plan(count, outliers, expected_bits, settings, too_full)
