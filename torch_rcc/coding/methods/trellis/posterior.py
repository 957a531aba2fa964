"""Coding by the codebook of Gaussians whose means and scales the decoder does not know.

The scales are never sent. Each step offers the same choice, and a narrow element draws on what its wider neighbours
leave, through the trellis's states. A class of wide elements takes its values from the prior, and a class of narrow
ones takes ``dithers``. Outliers, and a class whose paths fail the check, go by chunks.
"""

from typing import NamedTuple

import numpy as np

from torch_rcc.coding.arithmetic.kernels import Flags, Floats
from torch_rcc.coding.arithmetic.randomness import Key, subkey
from torch_rcc.coding.entropy.adaptive import code_signed
from torch_rcc.coding.entropy.labels import read_labels, write_labels
from torch_rcc.coding.entropy.packets import PacketReader, PacketWriter
from torch_rcc.coding.format.packets import Model
from torch_rcc.coding.format.trellis import (
    BITS_PER_DITHER,
    BITS_PER_NORMAL,
    END_BITS,
    POSTERIOR_CHUNKS,
    REMEMBERED_CLASSES,
    STATE_BITS,
    USUAL_WIDTH_NUMBER,
    WIDTH_NUMBERS,
    ClassCoding,
)
from torch_rcc.coding.methods.chunked import posterior as chunked
from torch_rcc.coding.methods.trellis.cells.tuning import tables_for
from torch_rcc.coding.methods.trellis.check import StringCheck, posterior_sums_of
from torch_rcc.coding.methods.trellis.classes import MOST_EXCESS_BITS, choose_classes, members_of
from torch_rcc.coding.methods.trellis.codebook.sizing import Targets, tuning_for
from torch_rcc.coding.methods.trellis.codebook.values import places_of
from torch_rcc.coding.methods.trellis.dithers import dither_targets, grid_of
from torch_rcc.coding.methods.trellis.paths.coding import read_path, write_path
from torch_rcc.coding.methods.trellis.paths.search import Request, find_path
from torch_rcc.coding.methods.trellis.paths.structure import PLACES, Plan
from torch_rcc.coding.settings import Settings

_FEWEST_ELEMENTS = 12  # the noise of a path through fewer is far from normal
_LEAST_DITHER_BITS, _LEAST_LATER_DITHER_BITS = 1.25, 0.3  # the narrowness for dithers: at first, and if normals fail
_WIDEST, _FURTHEST = 1.2, 3.3  # of a scale and a mean that values from the prior can reach


def plan_of_class(count: int, is_dither: bool, key: Key, effort: int) -> Plan:
    """Return the plan of a path that has no cells, and whose elements all weigh the same."""
    elements = np.arange(count, dtype=np.uint32)
    return Plan(
        elements=elements,
        places=places_of(subkey(key, PLACES), elements, np.ones(count, np.int32)),
        strong=np.zeros(0, np.int64),
        strong_bins=np.zeros(0, np.int16),
        order=np.zeros(0, np.int64),
        expected_bits=END_BITS + count * (BITS_PER_DITHER if is_dither else BITS_PER_NORMAL),
        state_bits=STATE_BITS[effort],
        is_dither=is_dither,
        size=count,
    )


class _Class(NamedTuple):
    """What both sides know of one class, once its coding is named."""

    number: int
    coding: ClassCoding
    key: Key
    effort: int

    @property
    def role(self) -> str:
        return f"class {min(self.number, REMEMBERED_CLASSES)}, coding {self.coding}"

    def plan(self, count: int) -> Plan:
        return plan_of_class(count, self.coding == ClassCoding.DITHERS, self.key, self.effort)

    def code_width(self, stream: PacketWriter | PacketReader, number: int = 0) -> int:
        """Code the number of the cells' width as a change from the last in this role, and return it."""
        last = stream.remembered(f"width of {self.role}", 1, np.int64)
        last += code_signed(stream.coder(), int(Model.WIDTH), number - USUAL_WIDTH_NUMBER - int(last[0]), WIDTH_NUMBERS)
        return int(USUAL_WIDTH_NUMBER + last[0]) % WIDTH_NUMBERS


def encode(writer: PacketWriter, means: Floats, scales: Floats, key: Key, settings: Settings, bound: float) -> Floats:
    """Return a flat sample of ``N(means, scales**2)``, under a standard normal prior. ``bound`` is not used."""
    shape, means = means.shape, means.ravel()
    scales = chunked.representable(means, scales.ravel())
    narrowness = -np.log2(scales).clip(max=0)
    classes = choose_classes(narrowness, shape) if len(means) >= 2 * _FEWEST_ELEMENTS else None
    writer.adaptive(Model.CLASSES, classes is not None)
    if classes is not None:
        write_labels(writer, *classes)
    z = np.empty(len(means))
    for number, members in enumerate(members_of(classes, len(means)), 1):
        z[members] = _encode_class(
            writer, means[members], scales[members], narrowness[members], number, key, settings.effort
        )
    is_left = np.isnan(z)
    if is_left.any():
        z[is_left] = chunked.encode(writer, means[is_left], scales[is_left], subkey(key, 0), POSTERIOR_CHUNKS, 0.0)
    return z


def _encode_class(
    writer: PacketWriter, means: Floats, scales: Floats, narrowness: Floats, number: int, key: Key, effort: int
) -> Floats:
    """Send one class, and return its sample, with NaN for the elements that are left for chunks."""
    z = np.full(len(means), np.nan)
    middle = narrowness.sum() / max(len(means), 1)
    codings = [ClassCoding.NORMALS] if middle < _LEAST_DITHER_BITS else []
    if middle >= _LEAST_LATER_DITHER_BITS:
        codings.append(ClassCoding.DITHERS)
    for coding in codings:
        is_outlier = narrowness > middle + MOST_EXCESS_BITS
        if coding == ClassCoding.NORMALS:
            is_outlier |= (scales > _WIDEST) | (np.abs(means) > _FURTHEST)
        if np.count_nonzero(~is_outlier) >= _FEWEST_ELEMENTS:
            sample = _try_path(writer, _Class(number, coding, subkey(key, number), effort), means, scales, is_outlier)
            if sample is not None:
                z[~is_outlier] = sample
                return z
    writer.adaptive(Model.CLASS_CODING, ClassCoding.CHUNKS)
    return z


def _try_path(writer: PacketWriter, own: _Class, means: Floats, scales: Floats, is_outlier: Flags) -> Floats | None:
    """Search for a path through all but the outliers. If it passes the check, write it and return its sample."""
    means, scales = means[~is_outlier], scales[~is_outlier]
    plan, check = own.plan(len(means)), StringCheck(writer)
    dithered = dither_targets(means, scales, own.key) if plan.is_dither else None
    request = Request(
        targets=Targets.of(means, scales, False) if dithered is None else dithered.targets,
        searched=plan.elements,
        strong_y=np.zeros(0),
        codebook_tuning=tuning_for(plan.state_bits, "dither" if plan.is_dither else "posterior"),
        cell_tables=tables_for(own.effort),
    )
    found = find_path(writer, own.role, plan, request, own.key)
    z = found.values
    if dithered is not None:
        grid, prior = grid_of(found.values, dithered.width_number)
        z = grid.nearest(dithered.aims)
    sums = posterior_sums_of(means, scales, z)
    if not check.accepts(sums):
        return None
    check.add(sums)
    writer.adaptive(Model.CLASS_CODING, own.coding)
    writer.positions(np.flatnonzero(is_outlier), len(is_outlier), Model.OUTLIERS)
    write_path(writer, own.role, plan, found.notch, found.path)
    if dithered is not None:
        own.code_width(writer, dithered.width_number)
        grid.encode(writer, dithered.aims, prior)
    return z


def decode(reader: PacketReader, count: int, key: Key, settings: Settings, bound: float) -> Floats:
    classes = read_labels(reader, count) if reader.adaptive(Model.CLASSES, min(count, 1)) else None
    z = np.full(count, np.nan)
    for number, members in enumerate(members_of(classes, count), 1):
        coding = ClassCoding(reader.adaptive(Model.CLASS_CODING, max(ClassCoding)))
        if coding != ClassCoding.CHUNKS:
            members = np.delete(members, reader.positions(len(members), Model.OUTLIERS))
            z[members] = _decode_class(
                reader, _Class(number, coding, subkey(key, number), settings.effort), len(members)
            )
    is_left = np.isnan(z)
    if is_left.any():
        z[is_left] = chunked.decode(reader, np.count_nonzero(is_left), subkey(key, 0), POSTERIOR_CHUNKS, 0.0)
    return z


def _decode_class(reader: PacketReader, own: _Class, count: int) -> Floats:
    values = read_path(reader, own.role, own.plan(count), own.key).values
    if own.coding == ClassCoding.NORMALS:
        return values
    grid, prior = grid_of(values, own.code_width(reader))
    return grid.decode(reader, prior)
