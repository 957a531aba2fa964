"""Coding of labels: a small whole number for each part of a tensor, such as a channel or a stretch of elements."""

import math
from collections.abc import Iterator, Sequence
from math import prod
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from torch_rcc.coding.arithmetic.kernels import Floats, Integers, kernel
from torch_rcc.coding.entropy.adaptive import digits_of
from torch_rcc.coding.entropy.symbols import SymbolReader, SymbolWriter, damaged

Label = TypeVar("Label", np.int16, np.int64)

_LABEL_BITS = 8
LABELS = 1 << _LABEL_BITS
_FIRST_USE_BITS, FIELD_BITS = 4, 45  # roughly: of a label not seen before, and of the layout and the counts


class Layout(NamedTuple):
    """A division of a flat array into parts: element ``i`` lies in part ``(i // run) % parts``."""

    run: int
    parts: int

    @classmethod
    def of_stretches(cls, count: int, run: int) -> "Layout":
        return cls(run, -(-count // run))

    def spread(self, labels: NDArray[Label], count: int) -> NDArray[Label]:
        """Return each element's label."""
        return np.resize(np.repeat(labels, self.run), count)

    def sizes(self, count: int) -> Integers:
        """Return the number of elements in each part."""
        rounds, rest = divmod(count, self.run * self.parts)
        return rounds * self.run + (rest - self.run * np.arange(self.parts)).clip(0, self.run)

    def sums(self, values: NDArray[np.floating]) -> Floats:
        """Return the sum of ``values`` in each part."""
        whole = len(values) // self.run
        runs = np.einsum("ij->i", values[: whole * self.run].reshape(whole, self.run)) if self.run > 1 else values
        if whole * self.run < len(values):
            runs = np.append(runs, values[whole * self.run :].sum())
        if len(runs) % self.parts:
            runs = np.pad(runs, (0, -len(runs) % self.parts))
        return runs.reshape(-1, self.parts).sum(axis=0).astype(np.float64)


def layouts_of_axes(shape: Sequence[int], in_pairs: bool = True) -> Iterator[Layout]:
    """Yield a layout for each axis, and for the last two together, with a part for each index."""
    spans = [(axis, axis + 1) for axis in range(len(shape))]
    if in_pairs and len(shape) > 2:
        spans.append((len(shape) - 2, len(shape)))
    for first, last in spans:
        if 1 < prod(shape[first:last]) <= prod(shape) // 4:
            yield Layout(prod(shape[last:]), prod(shape[first:last]))


@kernel
def cheapest_labels(costs: Floats, change: float) -> Integers:
    """Return the label of each row of ``costs`` for the least total, where each change of label costs ``change``."""
    totals, leaders = np.zeros(costs.shape[1]), np.empty(len(costs), np.int64)
    changed = np.empty(costs.shape, np.bool_)
    for row in range(len(costs)):
        leaders[row] = np.argmin(totals)
        limit = totals[leaders[row]] + change
        for label in range(len(totals)):
            changed[row, label] = totals[label] > limit
            totals[label] = min(totals[label], limit) + costs[row, label]
    labels, label = np.empty(len(costs), np.int64), int(np.argmin(totals))
    for row in range(len(costs) - 1, -1, -1):
        labels[row] = label
        label = leaders[row] if changed[row, label] else label
    return labels


def _runs(labels: Integers) -> tuple[Integers, Integers]:
    """Return the label of each run of equal ones, and the length less 1 of all but the last."""
    starts = np.flatnonzero(np.diff(labels, prepend=-1))
    return labels[starts], np.diff(starts) - 1


@kernel
def _learned_bits(counts: Integers) -> float:
    """Return about the bits of symbols that occur so often, under frequencies that are learned on the way."""
    total, bits = 0, 0.0
    for count in counts:
        if count:
            total, bits = total + count, bits + _FIRST_USE_BITS - count * math.log2(count)
    return bits + total * math.log2(max(total, 1))


@kernel
def _plain_and_run_bits(labels: Integers) -> tuple[float, float]:
    highest = 0
    for label in labels:
        highest = max(highest, label)
    counts, run_counts = np.zeros(highest + 1, np.int64), np.zeros(highest + 1, np.int64)
    digit_counts, start, raw_bits = np.zeros(64, np.int64), 0, 0
    for i, label in enumerate(labels):
        counts[label] += 1
        if i == 0 or label != labels[i - 1]:
            run_counts[label] += 1
            digits = digits_of(i - start - 1)
            digit_counts[digits] += i > 0
            start, raw_bits = i, raw_bits + max(digits - 1, 0)
    return _learned_bits(counts), _learned_bits(run_counts) + _learned_bits(digit_counts) + raw_bits


def label_bits(labels: Integers) -> float:
    """Return about how many bits ``write_labels`` takes. No label may be negative."""
    return min(_plain_and_run_bits(labels)) + FIELD_BITS


def write_labels(writer: SymbolWriter, layout: Layout, labels: Integers) -> None:
    """Write the layout and the label of each part, in runs if that is shorter."""
    writer.count(layout.run - 1)
    writer.count(layout.parts - 1)
    plain_bits, run_bits = _plain_and_run_bits(labels)
    writer.field(int(run_bits < plain_bits), 1)
    if run_bits < plain_bits:
        labels, lengths = _runs(labels)
        writer.count(len(lengths))
        writer.numbers("run lengths", lengths)
    least, size = int(labels.min()), int(np.ptp(labels)) + 1
    writer.field(least, _LABEL_BITS)
    writer.count(size - 1)
    if size > 1:
        writer.learned(f"labels below {size}", labels - least, size)


def read_labels(reader: SymbolReader, count: int) -> tuple[Layout, Integers]:
    """Return the layout and the label of each part, for an array of ``count`` elements."""
    run = 1 + reader.count("a run of elements", count - 1)
    layout = Layout(run, 1 + reader.count("the number of parts", (count - 1) // run))
    if not reader.field(1):
        return layout, _read_values(reader, layout.parts)
    lengths = 1 + reader.numbers("run lengths", reader.count("the number of runs", layout.parts - 1)).clip(max=count)
    if lengths.sum() >= layout.parts:
        raise damaged("its runs of labels are too long")
    labels = _read_values(reader, len(lengths) + 1)
    return layout, np.repeat(labels, np.append(lengths, layout.parts - lengths.sum()))


def _read_values(reader: SymbolReader, count: int) -> Integers:
    least = reader.field(_LABEL_BITS)
    size = 1 + reader.count("the range of the labels", LABELS - 1 - least)
    return least + (reader.learned(f"labels below {size}", count, size) if size > 1 else np.zeros(count, np.int64))
