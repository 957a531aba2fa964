"""One pass of the Gaussian channel: correct the prior, part the weak elements from the strong, code each, and check.

                           ┌─ weak ───► codebook trellis ─┐
y, prior ──► correction ───┤                              ├──► check ──► z
                           └─ strong ─► cell trellis ─────┘      └─► if it fails: hybrid, then dither
"""

import numpy as np

from torch_rcc.coding.arithmetic.kernels import Floats, Grades, Integers, kernel
from torch_rcc.coding.arithmetic.portable import LN2
from torch_rcc.coding.arithmetic.priors import GRADE_COUNT, GRADE_SCALES, GRADES_PER_OCTAVE, Prior
from torch_rcc.coding.arithmetic.randomness import Key, subkey
from torch_rcc.coding.arithmetic.threads import run_in_parallel
from torch_rcc.coding.entropy.symbols import Reader, Writer, damaged
from torch_rcc.coding.methods import dither, hybrid
from torch_rcc.coding.methods.trellis import ways, weak
from torch_rcc.coding.methods.trellis.cells import coder as cells
from torch_rcc.coding.methods.trellis.check import is_faithful
from torch_rcc.coding.methods.trellis.correction import read_corrections, write_corrections
from torch_rcc.coding.methods.trellis.states import STATE_BITS
from torch_rcc.coding.settings import Settings
from torch_rcc.errors import RCCError

_FEWEST_ELEMENTS = 64  # below this a pass goes by dither
_SPLITS = np.searchsorted(GRADE_SCALES, [0.5, 0.75, 1.25, 3.0])  # the first strong grade
_OUTLIER_SIGMAS = 3.3  # the codebook has few values further out
_OUTLIER_GRADE = int(np.searchsorted(GRADE_SCALES, 4.0))
_MOST_ATTEMPTS = 8

_LEAST_CELL_NATS = 300 * LN2  # a shorter path is mostly start and end
_HEAVY_SHARE = 0.2  # of the KL, in elements past two deviations; a normal signal of scale 1 has 0.03
_STAND_IN = Settings("hybrid", chunk_bits=6, extra_bits=7)
_PRECISIONS = 1 / weak.SIGMAS**2
_IDLE_NATS = np.log(weak.SIGMAS) + (_PRECISIONS - 1) / 2


@kernel
def _tally(y: Floats, grades: Grades) -> tuple[Floats, Floats, Integers]:
    nats, far, outliers = np.zeros((GRADE_COUNT, 2)), np.zeros(GRADE_COUNT), np.empty(len(y), np.int64)
    count = 0
    for i in range(len(y)):
        grade = np.uint16(grades[i])
        square = min(y[i] * y[i] * _PRECISIONS[grade], 16.0)
        nats[grade, i & 1] += _IDLE_NATS[grade] + square / 2  # two sums, so that neighbours need not wait
        if square > 4:
            far[grade] += square / 2
            if square > _OUTLIER_SIGMAS**2:
                outliers[count], count = i, count + 1
    return nats, far, outliers[:count]


def _survey(y: Floats, grades: Grades) -> tuple[Floats, Floats, Integers]:
    """Return each grade's KL, with an outlier as a few bits; the part of it that is far out; and the outliers."""
    nats, far, outliers = _tally(y, grades)
    return nats.sum(axis=1), far, outliers


def _choose_split(nats: Floats, far: Floats) -> int:
    """Cells are entropy-coded, and do best in the middle if tails are heavy or most bits are in cells anyway."""
    middle = slice(_SPLITS[1], _SPLITS[2])
    split = (
        1
        if far[middle].sum() > _HEAVY_SHARE * nats[middle].sum() or nats[_SPLITS[2] :].sum() > nats[: _SPLITS[2]].sum()
        else 2
    )
    while split < len(_SPLITS) - 1 and 0 < nats[_SPLITS[split] :].sum() < _LEAST_CELL_NATS:
        split += 1
    return split


def _widened(grades: Grades, outliers: Integers) -> Grades:
    """An outlier among the weak elements joins the strong ones."""
    if len(outliers):
        grades = grades.copy()
        grades[outliers] = np.maximum(grades[outliers] + 2 * GRADES_PER_OCTAVE, _OUTLIER_GRADE)
    return grades


def _encode_parts(writer: Writer, y: Floats, grades: Grades, key: Key, effort: int) -> Floats:
    nats, far, outliers = _survey(y, grades)
    split = _choose_split(nats, far)
    first_strong, outliers = int(_SPLITS[split]), outliers[grades[outliers] < _SPLITS[split]]
    writer.field(split, 2)
    writer.field(int(len(outliers) > 0), 1)
    if len(outliers):
        writer.positions(outliers)
        nats -= _survey(y[outliers], grades[outliers])[0]
        grades = _widened(grades, outliers)
        nats += _survey(y[outliers], grades[outliers])[0]
    strong = np.flatnonzero(grades >= first_strong)

    def send_strong() -> Floats:
        return _encode_strong(writer, y[strong], grades[strong], nats[first_strong:].sum(), subkey(key, 5), effort)

    def send_weak(place: Writer) -> Floats:
        return ways.encode(place, y, grades, first_strong, nats, subkey(key, 4), effort)

    if len(strong) in (0, len(y)):
        return send_strong() if len(strong) else send_weak(writer)
    if ways.takes_a_path(nats, first_strong):
        with writer.gap() as gap:
            strong_z, z = run_in_parallel(lambda send: send(), [send_strong, lambda: send_weak(gap)])
    else:
        z, strong_z = send_weak(writer), send_strong()
    z[strong] = strong_z
    return z


def _encode_strong(writer: Writer, y: Floats, grades: Grades, nats: float, key: Key, effort: int) -> Floats:
    is_short = nats < _LEAST_CELL_NATS or len(y) < _FEWEST_ELEMENTS
    writer.field(int(is_short), 1)
    if is_short:
        return hybrid.encode(writer, y, Prior(grades), key, ways.THOROUGH)
    return cells.encode(writer, y, grades, key, effort)


def _decode_parts(reader: Reader, grades: Grades, key: Key, effort: int) -> Floats:
    first_strong = int(_SPLITS[reader.field(2)])
    outliers = reader.positions(len(grades)) if reader.field(1) else np.empty(0, np.int64)
    if (grades[outliers] >= first_strong).any():
        raise damaged("an outlier is not a weak element")
    grades, z = _widened(grades, outliers), np.empty(len(grades))
    strong = np.flatnonzero(grades >= first_strong)
    if len(strong) < len(z):
        z = ways.decode(reader, grades, first_strong, subkey(key, 4), effort)
    if len(strong) and reader.field(1):
        z[strong] = hybrid.decode(reader, Prior(grades[strong]), subkey(key, 5), ways.THOROUGH)
    elif len(strong):
        z[strong] = cells.decode(reader, grades[strong], subkey(key, 5), STATE_BITS[effort])
    return z


def encode(writer: Writer, y: Floats, prior: Prior, key: Key, settings: Settings) -> Floats:
    if len(y) < _FEWEST_ELEMENTS:
        return dither.encode(writer, y, prior, key)
    grades = write_corrections(writer, y, prior)
    for attempt in range(_MOST_ATTEMPTS):
        trial, trial_key = writer.branch(), subkey(key, attempt)
        trial.count(attempt)
        if attempt == 0:
            z = _encode_parts(trial, y, grades, trial_key, settings.effort)
        else:
            z = (hybrid if attempt == 1 else dither).encode(trial, y, Prior(grades), trial_key, _STAND_IN)
        if is_faithful(y, z, grades):
            writer.adopt(trial)
            return z
    raise RCCError("even exact coding gives a sample that fails the encoder's check; y is too large for its noise")


def decode(reader: Reader, prior: Prior, key: Key, settings: Settings) -> Floats:
    if len(prior) < _FEWEST_ELEMENTS:
        return dither.decode(reader, prior, key)
    grades, attempt = read_corrections(reader, prior.grades), reader.count("the attempt", _MOST_ATTEMPTS - 1)
    if attempt == 0:
        return _decode_parts(reader, grades, subkey(key, 0), settings.effort)
    return (hybrid if attempt == 1 else dither).decode(reader, Prior(grades), subkey(key, attempt), _STAND_IN)
