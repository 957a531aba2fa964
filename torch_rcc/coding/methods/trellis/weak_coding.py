"""Choosing how the weak elements are sent, and sending them: by the codebook trellis, by hybrid, or not at all."""

import numpy as np

from torch_rcc.coding.arithmetic.kernels import Floats, ScaleBins
from torch_rcc.coding.arithmetic.portable import LN2
from torch_rcc.coding.arithmetic.priors import Prior
from torch_rcc.coding.arithmetic.randomness import Key, subkey
from torch_rcc.coding.entropy.symbols import SymbolReader, SymbolWriter
from torch_rcc.coding.format.trellis import SHORT_PART, WeakCoding
from torch_rcc.coding.methods import hybrid
from torch_rcc.coding.methods.chunked.search import NEGLIGIBLE_SHARE, unsearched_normals
from torch_rcc.coding.methods.trellis import weak_codebook

_LEAST_CODEBOOK_NATS = 40 * LN2  # a shorter path is mostly start and end
_NO_NATS, _LARGEST_UNSENT = 0.01, 0.1
_FEWEST_LEFT_OUT = 1 << 14  # so many save more bits, in chunks, than it takes to name them


def takes_a_path(nats: Floats, first_strong: int) -> bool:
    """Tell whether the weak elements hold enough KL for the codebook trellis. ``nats`` are each scale bin's.

    A path, unlike chunks, uses no adaptive model, so it can be written into a ``SymbolWriter.gap``.
    """
    return bool(nats[:first_strong].sum() >= _LEAST_CODEBOOK_NATS)


def _first_sent(y: Floats, scale_bins: ScaleBins, first_strong: int, nats: Floats) -> int:
    """Return the scale bin below which there is nothing worth sending."""
    matters = np.cumsum(nats[:first_strong]) > max(NEGLIGIBLE_SHARE * nats.sum(), _NO_NATS)
    first = int(np.append(matters, True).argmax())
    return int(scale_bins[np.abs(y) >= _LARGEST_UNSENT].min(initial=first))


def encode(
    writer: SymbolWriter, y: Floats, scale_bins: ScaleBins, first_strong: int, nats: Floats, key: Key, effort: int
) -> Floats:
    """Send the weak elements, and return a value for every element, which means nothing for a strong one."""
    if takes_a_path(nats, first_strong):
        writer.count(WeakCoding.TRELLIS)
        return weak_codebook.encode(
            writer, y, scale_bins, first_strong, key, effort, (nats[:first_strong].sum(), nats.sum())
        )
    first_sent = _first_sent(y, scale_bins, first_strong, nats)
    if first_sent == first_strong:
        writer.count(WeakCoding.UNSENT)
        return _unsent(key, scale_bins)
    if np.count_nonzero(scale_bins < first_sent) < _FEWEST_LEFT_OUT:
        writer.count(WeakCoding.CHUNKS)
        first_sent, z = 0, np.empty(len(y))
    else:
        writer.count(WeakCoding.CHUNKS_FROM_A_BIN)
        writer.count(first_sent)
        z = _unsent(subkey(key, 3), scale_bins)
    sent = np.flatnonzero((scale_bins >= first_sent) & (scale_bins < first_strong))
    z[sent] = hybrid.encode(writer, y[sent], Prior(scale_bins[sent]), key, SHORT_PART)
    return z


def decode(reader: SymbolReader, scale_bins: ScaleBins, first_strong: int, key: Key, effort: int) -> Floats:
    coding = reader.count("the way of the weak elements", max(WeakCoding))
    if coding == WeakCoding.TRELLIS:
        return weak_codebook.decode(reader, scale_bins, first_strong, key, effort)
    if coding == WeakCoding.UNSENT:
        return _unsent(key, scale_bins)
    if coding == WeakCoding.CHUNKS:
        first_sent, z = 0, np.empty(len(scale_bins))
    else:
        first_sent, z = (
            reader.count("the first scale bin that is sent", first_strong - 1),
            _unsent(subkey(key, 3), scale_bins),
        )
    sent = np.flatnonzero((scale_bins >= first_sent) & (scale_bins < first_strong))
    z[sent] = hybrid.decode(reader, Prior(scale_bins[sent]), key, SHORT_PART)
    return z


def _unsent(key: Key, scale_bins: ScaleBins) -> Floats:
    return weak_codebook.scaled(unsearched_normals(key, len(scale_bins)), scale_bins)
