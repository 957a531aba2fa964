"""Writing and reading a path: its length, its raw bits and its cells.

Both sides predict the length from the prior, and from how earlier paths compared with their own priors. The string says
how many *notches* longer it is. A notch is about the root of the length, which is as finely as a sample can tell.
"""

import math

import numpy as np
from numpy.typing import NDArray

from torch_rcc.coding.arithmetic.kernels import Floats, Singles, inline, kernel, loop
from torch_rcc.coding.arithmetic.randomness import Key
from torch_rcc.coding.entropy.adaptive import code_signed
from torch_rcc.coding.entropy.packets import PacketReader, PacketWriter
from torch_rcc.coding.entropy.range_coder import Coder, code_bits
from torch_rcc.coding.entropy.symbols import RAW_PIECE_BITS
from torch_rcc.coding.format.packets import Model
from torch_rcc.coding.format.trellis import CELL_SLACK_NATS, LENGTH_DECAY, MOST_STEPS_PER_ELEMENT, SPARE_RAW_BITS
from torch_rcc.coding.methods.trellis.cells.geometry import Geometry, geometry_at
from torch_rcc.coding.methods.trellis.cells.probabilities import BANDS_SHAPE, Mixtures, code_cells, mixtures
from torch_rcc.coding.methods.trellis.codebook.values import table
from torch_rcc.coding.methods.trellis.paths.structure import Plan, Replayed, TrellisPath, empty_path, replay

_LENGTH = int(Model.LENGTH)
_MOST_NOTCHES = 1 << 40


def past_lengths(stream: PacketWriter | PacketReader, role: str) -> Floats:
    """Return the fading sums of the raw bits, and of the expected bits, of a string's earlier paths in this role."""
    return stream.remembered(f"lengths of {role}", 2)


@inline
def _most_bits(plan: Plan) -> int:
    return MOST_STEPS_PER_ELEMENT * plan.size + SPARE_RAW_BITS


@inline
def _notches_of(plan: Plan, past: Floats) -> tuple[float, float, float]:
    """Return a base, a root and a spacing. At notch ``n`` the raw bits are ``(root + n * spacing)**2 - base``."""
    predicted = plan.expected_bits * past[0] / past[1] if past[1] else plan.expected_bits
    base = 1 + len(plan.strong) / 2
    root = math.sqrt(min(predicted, _most_bits(plan)) + base)
    return base, root, 1 / (2 + root / 16)


@loop
def raw_bits_at(plan: Plan, past: Floats, notch: int) -> int:
    base, root, spacing = _notches_of(plan, past)
    moved = max(root + notch * spacing, 0.0)
    return int(min(max(moved * moved - base + 0.5, 0.0), _most_bits(plan)))


@loop
def notch_for(plan: Plan, past: Floats, raw_bits: float, rounding: float) -> int:
    """Return the notch for about so many raw bits. ``rounding``, from 0 to 1, is added before rounding down."""
    base, root, spacing = _notches_of(plan, past)
    return math.floor((math.sqrt(min(max(raw_bits, 0.0), _most_bits(plan)) + base) - root) / spacing + rounding)


@loop
def _code_notch(coder: Coder, plan: Plan, past: Floats, notch: int) -> int:
    """Code the length, and return the raw bits."""
    raw_bits = raw_bits_at(plan, past, code_signed(coder, np.int64(_LENGTH), notch, np.int64(_MOST_NOTCHES)))
    past[0], past[1] = LENGTH_DECAY * past[0] + raw_bits, LENGTH_DECAY * past[1] + plan.expected_bits
    return raw_bits


@loop
def _code_path(coder: Coder, plan: Plan, path: TrellisPath, tables: Mixtures, bands: NDArray[np.int32]) -> None:
    """Code a path of known length in place."""
    for block in range(len(path.starts)):
        path.starts[block] = code_bits(coder, path.starts[block], path.start_bits)
    for first in range(0, len(path.crossings), RAW_PIECE_BITS):
        piece, bits = path.crossings[first : first + RAW_PIECE_BITS], 0
        for place in range(len(piece)):
            bits |= (piece[place] > 0) << place
        bits = code_bits(coder, bits, len(piece))
        for place in range(len(piece)):
            piece[place] = bits >> place & 1
    code_cells(coder, tables, bands, plan.strong_bins, path.cells)


@loop
def _write_notch_and_path(
    coder: Coder, plan: Plan, past: Floats, notch: int, path: TrellisPath, tables: Mixtures, bands: NDArray[np.int32]
) -> None:
    _code_notch(coder, plan, past, notch)
    _code_path(coder, plan, path, tables, bands)


def write_path(writer: PacketWriter, role: str, plan: Plan, notch: int, path: TrellisPath) -> None:
    coder = writer.coder(len(path.starts) + len(path.crossings) // 128 + len(path.cells))
    past, bands = past_lengths(writer, role), writer.remembered("bands", BANDS_SHAPE, np.int32)
    _write_notch_and_path(coder, plan, past, notch, path, mixtures(), bands)


@kernel
def read_and_replay(
    coder: Coder,
    plan: Plan,
    past: Floats,
    tables: Mixtures,
    bands: NDArray[np.int32],
    geometry: Geometry,
    values: Singles,
    key: Key,
) -> Replayed:
    path = empty_path(plan, _code_notch(coder, plan, past, np.int64(0)))
    _code_path(coder, plan, path, tables, bands)
    return replay(plan, path, geometry, values, key)


def path_tables(
    reader: PacketReader, role: str, is_dither: bool
) -> tuple[Floats, Mixtures, NDArray[np.int32], Geometry, Singles]:
    """Return the arguments of ``read_and_replay`` that come between the plan and the key."""
    bands = reader.remembered("bands", BANDS_SHAPE, np.int32)
    return past_lengths(reader, role), mixtures(), bands, geometry_at(CELL_SLACK_NATS), table(is_dither)


def read_path(reader: PacketReader, role: str, plan: Plan, key: Key) -> Replayed:
    """Read a path, and return what it gives the elements."""
    return read_and_replay(reader.coder(), plan, *path_tables(reader, role, plan.is_dither), key)
