"""Sorting a posterior's elements into a few classes of like width, where naming them costs less than it saves.

One path serves widths that differ by a few times, with nothing said about them. Widths that follow an axis or a
stretch, as a VAE's collapsed dimensions do, are cheap to name. Any others cost about their entropy.
"""

from collections.abc import Iterator

import numpy as np

from torch_rcc.coding.arithmetic.kernels import Floats, Integers
from torch_rcc.coding.entropy.labels import Layout, cheapest_labels, label_bits, layouts_of_axes

MOST_EXCESS_BITS = 3.2  # an element that is narrower than its class by more goes by chunks
_FREE_SLACK_BITS = 1.6  # one that is wider by more wastes the difference
_BITS_PER_SQUARE, _OUTLIER_BITS, _CLASS_BITS = 0.07, 16.0, 20.0  # about what excesses, outliers and classes cost
_PART_STEP, _ELEMENT_STEP = 1.0, 3.5  # bits of width between the classes of parts, and of single elements
_STRETCH, _MOST_STRETCHES, _CHANGE_BITS = 16, 1 << 13, 13.0
_LEAST_SPREAD = 1.2  # bits of deviation in width, under which no class is worth naming for each element
_PERIOD_SAMPLE = 1 << 14


def _wasted_bits(excesses: Floats) -> Floats:
    near = excesses.clip(-_FREE_SLACK_BITS, MOST_EXCESS_BITS)
    return _BITS_PER_SQUARE * near * near + np.where(excesses > near, _OUTLIER_BITS, near - excesses)


def choose_classes(narrowness: Floats, shape: tuple[int, ...]) -> tuple[Layout, Integers] | None:
    """Return a layout and the class of each of its parts, or None if one class is best.

    ``narrowness`` is ``-log2`` of each scale, and at least 0.
    """

    def total_bits(labels: Integers) -> float:
        counts = np.bincount(labels)
        middles = np.bincount(labels, narrowness) / counts.clip(1)
        return float(_wasted_bits(narrowness - middles[labels]).sum() + _CLASS_BITS * np.count_nonzero(counts))

    best, least = None, total_bits(np.zeros(len(narrowness), np.int64))
    for layout, labels in _options(narrowness, shape):
        bits = label_bits(labels)
        if bits < least:
            bits += total_bits(layout.spread(labels, len(narrowness)))
        if bits < least:
            best, least = (layout, labels), bits
    return best


def members_of(classes: tuple[Layout, Integers] | None, count: int) -> list[Integers]:
    """Return the elements of each class that has any."""
    if classes is None:
        return [np.arange(count)]
    labels = classes[0].spread(classes[1], count)
    return [np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels))]


def _options(narrowness: Floats, shape: tuple[int, ...]) -> Iterator[tuple[Layout, Integers]]:
    count = len(narrowness)
    for layout in dict.fromkeys((*layouts_of_axes(shape), Layout(1, _period(narrowness)))):
        middles = layout.sums(narrowness) / layout.sizes(count)
        for step in (_PART_STEP, 2 * _PART_STEP):
            yield layout, np.rint(middles / step).astype(np.int64)
    layout = Layout.of_stretches(count, max(_STRETCH, -(-count // _MOST_STRETCHES)))
    sizes, class_middles = layout.sizes(count), np.arange(0, narrowness.max() + _PART_STEP, _PART_STEP)
    costs = sizes[:, None] * _wasted_bits((layout.sums(narrowness) / sizes)[:, None] - class_middles)
    yield layout, cheapest_labels(costs, _CHANGE_BITS)
    if narrowness.std() > _LEAST_SPREAD:
        for phase in (0.2, 0.5, 0.8):
            yield Layout(1, count), (narrowness / _ELEMENT_STEP + phase).astype(np.int64)


def _period(values: Floats) -> int:
    """Return the shortest lag at which ``values`` best repeat, for a tensor that its user has flattened."""
    values = values[:_PERIOD_SAMPLE] - values[:_PERIOD_SAMPLE].mean()
    products = np.fft.irfft(np.abs(np.fft.rfft(values, 2 * len(values))) ** 2)[1 : max(len(values) // 8, 2)]
    return 1 + int(np.argmax(products >= products.max() - 0.03 * np.abs(products).max()))
