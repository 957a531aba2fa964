"""Correcting, from the data, a prior that is far off or all 0. The corrections travel in the string.

Each is applied to the result of the one before. One kind shifts the scales of each octave, and one those of each index
of an axis. The third gives parts of the tensor scales of their own, for a signal that lies in some and not in others.
"""

from collections.abc import Iterator
from enum import IntEnum
from itertools import islice
from typing import NamedTuple

import numpy as np

from torch_rcc.coding.arithmetic.kernels import Floats, Grades, Integers, kernel
from torch_rcc.coding.arithmetic.portable import LN2
from torch_rcc.coding.arithmetic.priors import GRADE_COUNT, GRADE_SCALES, GRADES_PER_OCTAVE, Prior, grades_of
from torch_rcc.coding.entropy.labels import (
    FIELD_BITS,
    LABELS,
    Layout,
    cheapest_labels,
    label_bits,
    layouts_of_axes,
    read_labels,
    write_labels,
)
from torch_rcc.coding.entropy.symbols import Reader, Writer, damaged
from torch_rcc.coding.methods.trellis.fit import VARIANCES, Fit, nats_of

_MOST_REPAIRS, _MOST_POLISHES = 4, 3
_STEP = 2  # grades, in a shift and between labels
_SHIFT_BITS, _LEAST_SHIFT = 8, -96
_UNSHIFTED = LABELS // 2
_OCTAVES = -(-GRADE_COUNT // GRADES_PER_OCTAVE)

_SAMPLE = 8191  # elements on which shifts are chosen
_WORTH_IT = 0.02  # the share of the KL that a correction must save; the coders absorb smaller errors
_WORTH_ANOTHER = 0.005  # once a signal is known to lie in parts, a closer look is worth its time
_WORTH_A_POLISH, _MOST_POLISH, _DOUBT = 0.001, 6, 20.0  # a share of the KL; grades; curvature in favour of no shift
_CHANGE_NATS = 9.0  # about what a run of labels takes to write
_FAINTEST_LABEL = 1 + int(np.searchsorted(GRADE_SCALES, 1 / 32)) // _STEP


class _Kind(IntEnum):
    OCTAVES = 0  # a shift for each octave of scales
    SHIFTS = 1  # a shift for each part, as a label about ``_UNSHIFTED``
    SCALES = 2  # a label for each part: 0 keeps its scales, and the others name one


class _Correction(NamedTuple):
    kind: _Kind
    values: Integers
    layout: Layout = Layout(1, 1)
    saved_nats: float = 0.0

    def applied_to(self, grades: Grades) -> Grades:
        if self.kind == _Kind.OCTAVES:
            moved = np.arange(GRADE_COUNT) + _STEP * np.repeat(self.values, GRADES_PER_OCTAVE)[:GRADE_COUNT]
            return moved.clip(0, GRADE_COUNT - 1).astype(np.int16)[grades]
        if self.kind == _Kind.SHIFTS:
            shifts = self.layout.spread((self.values - _UNSHIFTED).astype(np.int16), len(grades))
            return (grades + shifts).clip(0, GRADE_COUNT - 1)
        named = self.layout.spread(_grades_named(self.values), len(grades))
        return np.where(named < 0, grades, named)


def _grades_named(labels: Integers) -> Grades:
    return np.minimum(_STEP * (labels - 1), GRADE_COUNT - 1).astype(np.int16)


def _octaves_in(grades: Grades) -> Integers:
    return np.flatnonzero(np.bincount(grades // GRADES_PER_OCTAVE))


def write_corrections(writer: Writer, y: Floats, prior: Prior) -> Grades:
    """Return the corrected grades."""
    grades, share = prior.grades, _WORTH_IT
    for _ in range(_MOST_REPAIRS):
        kl_nats = (fit := Fit(y, grades, prior.shape)).kl_nats
        best = max([_shifts(y, grades), *_maps(fit, prior.shape, share)], key=lambda option: option.saved_nats)
        if best.saved_nats > share * kl_nats:
            grades, share = _write(writer, best, grades), _WORTH_ANOTHER if best.kind == _Kind.SCALES else share
            continue
        # The prior is about right, and a step of Newton's method along each axis can polish it.
        for correction in islice(_axis_shifts(fit, prior.shape, _WORTH_A_POLISH * kl_nats), _MOST_POLISHES):
            grades = _write(writer, correction, grades)
        break
    writer.count(0)
    return grades


def _write(writer: Writer, correction: _Correction, grades: Grades) -> Grades:
    writer.count(1 + correction.kind)
    if correction.kind == _Kind.OCTAVES:
        shifts = correction.values[_octaves_in(grades)]
        writer.raw(shifts - _LEAST_SHIFT, np.full(len(shifts), _SHIFT_BITS))
    else:
        write_labels(writer, correction.layout, correction.values)
    return correction.applied_to(grades)


def read_corrections(reader: Reader, grades: Grades) -> Grades:
    for _ in range(_MOST_REPAIRS + _MOST_POLISHES + 1):
        if not (code := reader.count("the kind of a correction", len(_Kind))):
            return grades
        if (kind := _Kind(code - 1)) == _Kind.OCTAVES:
            octaves, shifts = _octaves_in(grades), np.zeros(_OCTAVES, np.int64)
            shifts[octaves] = reader.raw(np.full(len(octaves), _SHIFT_BITS)) + _LEAST_SHIFT
            grades = _Correction(kind, shifts).applied_to(grades)
        else:
            layout, labels = read_labels(reader, len(grades))
            grades = _Correction(kind, labels, layout).applied_to(grades)
    raise damaged("it corrects its prior too often")


@kernel
def _shifted_nats(y: Floats, grades: Grades, shifts: Integers) -> Floats:
    """Return the KL of each octave."""
    nats = np.zeros(_OCTAVES)
    for i, grade in enumerate(grades):
        octave = grade // GRADES_PER_OCTAVE
        nats[octave] += nats_of(y[i], min(max(grade + _STEP * shifts[octave], 0), GRADE_COUNT - 1))
    return nats


def _shifts(y: Floats, grades: Grades) -> _Correction:
    """Try the shift that matches each octave's power, and the one that matches its typical element's."""
    sample = np.arange(_SAMPLE) * 2654435761 % len(y) if len(y) > _SAMPLE else slice(None)
    weight, y, grades = max(1, len(y) / _SAMPLE), y[sample], grades[sample]
    octaves, ratios = grades // GRADES_PER_OCTAVE, np.square(y / GRADE_SCALES[grades]) + 1e-12
    counts = np.bincount(octaves, minlength=_OCTAVES)
    by_power = np.log2(np.bincount(octaves, ratios, _OCTAVES) / counts.clip(1) + 1e-12)
    by_logs = np.bincount(octaves, np.log2(ratios), _OCTAVES) / counts.clip(1) + 1.83  # less E log2 of a chi-square
    steps = np.rint(np.array([0 * by_power, by_power, by_logs]) * (GRADES_PER_OCTAVE / _STEP / 2) * (counts > 0))
    options = steps.clip(_LEAST_SHIFT, _LEAST_SHIFT + 2**_SHIFT_BITS - 1).astype(np.int64)
    nats = np.array([_shifted_nats(y, grades, option) for option in options])
    nats[1:] += 2 * (weight > 1)  # on a sample, chance alone gains about half a nat
    saved = weight * (nats[0] - nats.min(axis=0)).sum() - _SHIFT_BITS * LN2 * np.count_nonzero(counts)
    return _Correction(_Kind.OCTAVES, options[nats.argmin(axis=0), np.arange(_OCTAVES)], saved_nats=saved)


def _axis_shifts(fit: Fit, shape: tuple[int, ...], least_nats: float) -> Iterator[_Correction]:
    """Yield those that save at least so much. Each axis is given what those before it have left of the common error."""
    common = 0.0
    for layout in layouts_of_axes(shape, in_pairs=False):
        slopes, curvatures = fit.derivatives(layout)
        slopes = slopes + common * curvatures
        shifts = np.rint((-slopes / (curvatures + _DOUBT) * GRADES_PER_OCTAVE / LN2).clip(-_MOST_POLISH, _MOST_POLISH))
        logs, labels = shifts * LN2 / GRADES_PER_OCTAVE, _UNSHIFTED + shifts.astype(np.int64)
        gained = -(slopes + curvatures * logs / 2) @ logs
        if gained > least_nats + LN2 * FIELD_BITS and (saved := gained - LN2 * label_bits(labels)) > least_nats:
            common += curvatures @ logs / curvatures.sum()
            yield _Correction(_Kind.SHIFTS, labels, layout, saved)


def _promised_nats(kept: Floats, energies: Floats, sizes: Integers) -> float:
    """Return about the most that scales of their own could save the parts, alone or joined with their neighbours."""
    most, sums = 0.0, np.array([kept, energies, sizes])
    while True:
        most = max(most, (sums[0] - sums[2] * np.log1p(sums[1] / sums[2]) / 2 - _CHANGE_NATS / 2).clip(0).sum())
        if sums.shape[1] == 1:
            return float(most)
        sums = np.add.reduceat(sums, np.arange(0, sums.shape[1], 4), axis=1)


def _maps(fit: Fit, shape: tuple[int, ...], share: float) -> Iterator[_Correction]:
    for layout in (fit.stretches, *layouts_of_axes(shape)):
        (kept, energies), sizes = fit.costs(layout), layout.sizes(fit.count)
        if _promised_nats(kept, energies, sizes) <= share * kept.sum() / 2:  # as for any prior that fits
            continue
        highest = min(2 + int(grades_of(np.sqrt(energies / sizes)).max()) // _STEP, 1 + GRADE_COUNT // _STEP)
        choices = np.append(0, np.arange(_FAINTEST_LABEL, max(highest, _FAINTEST_LABEL) + 1))
        variances = VARIANCES[_grades_named(choices)]
        costs = (np.outer(sizes, np.log(variances) + 1 / variances - 1) + np.outer(energies, 1 / variances)) / 2
        costs[:, 0] = kept
        picks = cheapest_labels(costs, _CHANGE_NATS)
        saved = kept.sum() - costs[np.arange(len(picks)), picks].sum() - LN2 * label_bits(choices[picks])
        yield _Correction(_Kind.SCALES, choices[picks], layout, saved)
