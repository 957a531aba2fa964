"""How the weak elements of a pass go: by the codebook trellis or, with too few bits for a path, by chunks if at all."""

from enum import IntEnum

import numpy as np

from torch_rcc.coding.arithmetic.kernels import Floats, Grades
from torch_rcc.coding.arithmetic.portable import LN2
from torch_rcc.coding.arithmetic.priors import Prior
from torch_rcc.coding.arithmetic.randomness import Key, subkey
from torch_rcc.coding.entropy.symbols import Reader, Writer
from torch_rcc.coding.methods import hybrid
from torch_rcc.coding.methods.chunked.search import NEGLIGIBLE_SHARE, unsearched_normals
from torch_rcc.coding.methods.trellis import weak
from torch_rcc.coding.settings import Settings

THOROUGH = Settings("hybrid", chunk_bits=6, extra_bits=9)  # with little to send it can afford to be
_LEAST_CODEBOOK_NATS = 40 * LN2  # a shorter path is mostly start and end
_NO_NATS, _LARGEST_UNSENT = 0.01, 0.1
_FEWEST_LEFT_OUT = 1 << 14  # so many save more bits, in chunks, than it takes to name them


class _Way(IntEnum):
    TRELLIS = 0
    CHUNKS = 1
    UNSENT = 2
    CHUNKS_FROM_A_GRADE = 3  # and unsent below it


def takes_a_path(nats: Floats, first_strong: int) -> bool:
    """``nats`` are each grade's. A path, unlike chunks, has its writer learn nothing."""
    return bool(nats[:first_strong].sum() >= _LEAST_CODEBOOK_NATS)


def _first_sent(y: Floats, grades: Grades, first_strong: int, nats: Floats) -> int:
    """Return the grade below which there is nothing worth sending."""
    matters = np.cumsum(nats[:first_strong]) > max(NEGLIGIBLE_SHARE * nats.sum(), _NO_NATS)
    first = int(np.append(matters, True).argmax())
    return int(grades[np.abs(y) >= _LARGEST_UNSENT].min(initial=first))


def encode(writer: Writer, y: Floats, grades: Grades, first_strong: int, nats: Floats, key: Key, effort: int) -> Floats:
    """Return a value for every element, which means nothing for a strong one."""
    if takes_a_path(nats, first_strong):
        writer.count(_Way.TRELLIS)
        return weak.encode(writer, y, grades, first_strong, key, effort, (nats[:first_strong].sum(), nats.sum()))
    first_sent = _first_sent(y, grades, first_strong, nats)
    if first_sent == first_strong:
        writer.count(_Way.UNSENT)
        return _unsent(key, grades)
    if np.count_nonzero(grades < first_sent) < _FEWEST_LEFT_OUT:
        writer.count(_Way.CHUNKS)
        first_sent, z = 0, np.empty(len(y))
    else:
        writer.count(_Way.CHUNKS_FROM_A_GRADE)
        writer.count(first_sent)
        z = _unsent(subkey(key, 3), grades)
    sent = np.flatnonzero((grades >= first_sent) & (grades < first_strong))
    z[sent] = hybrid.encode(writer, y[sent], Prior(grades[sent]), key, THOROUGH)
    return z


def decode(reader: Reader, grades: Grades, first_strong: int, key: Key, effort: int) -> Floats:
    way = reader.count("the way of the weak elements", max(_Way))
    if way == _Way.TRELLIS:
        return weak.decode(reader, grades, first_strong, key, effort)
    if way == _Way.UNSENT:
        return _unsent(key, grades)
    if way == _Way.CHUNKS:
        first_sent, z = 0, np.empty(len(grades))
    else:
        first_sent, z = reader.count("the first grade that is sent", first_strong - 1), _unsent(subkey(key, 3), grades)
    sent = np.flatnonzero((grades >= first_sent) & (grades < first_strong))
    z[sent] = hybrid.decode(reader, Prior(grades[sent]), key, THOROUGH)
    return z


def _unsent(key: Key, grades: Grades) -> Floats:
    return weak.scaled(unsearched_normals(key, len(grades)), grades)
