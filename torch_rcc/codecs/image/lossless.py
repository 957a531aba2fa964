"""Pictures and alpha planes without loss, as WebP's lossless bitstream (VP8L)."""

import io
import math
import struct
from collections.abc import Iterator

import numpy as np
from PIL import Image

from torch_rcc.errors import RCCError
from torch_rcc.pictures.picture import Pixels
from torch_rcc.support.binary import Cursor, varint
from torch_rcc.support.forks import CachedProperty, import_late

_BLOCK = 16383  # WebP's longest side. The format depends on it, whereas the constants below may be tuned
_FAST, _USUAL, _STRONG, _EXHAUSTIVE = (1, 0), (4, 80), (6, 90), (6, 100)  # libwebp's method and quality
_MOST_EXHAUSTIVE_PIXELS = 1 << 18  # that effort takes 10 to 20 seconds a megapixel
_MOST_GAINS = {_STRONG: 1.2, _EXHAUSTIVE: 2.0}  # the most by which each effort divides the usual effort's size
_PHOTO_MARGIN, _GRAPHIC_MARGIN = 1.5, 6.0  # how far the estimate may be above the smallest size
_LEAST_DISTINCT_SHARE = 0.8  # a picture counts as a photo if more than this share of its runs are distinct
_LEAST_SAMPLED_PIXELS, _LEAST_SAMPLED_RUNS, _STRIP_ROWS, _ROWS_PER_STRIP = 1 << 14, 256, 4, 96
_SCREENED_PIXELS_PER_BYTE, _LEAST_SCREENED_SIDE, _MOST_PALETTE_COLOURS = 4, 64, 256
_SCREENED_ROW_STEP = 7
_SCREEN_MARGIN = 2.0  # by which libwebp may beat the entropy of plain predictions


class Lossless:
    """Packs ``planes``, which is RGB or RGBA, without loss. The slower efforts run only when they are needed.

    Args:
        keep_hidden: Keep the colour of pixels whose alpha is 0.
    """

    def __init__(self, planes: Pixels, keep_hidden: bool = True) -> None:
        self._planes, self._keep_hidden = planes, keep_hidden
        self._best_effort = _EXHAUSTIVE if planes[..., 0].size <= _MOST_EXHAUSTIVE_PIXELS else _STRONG

    def within(self, most_bytes: int) -> bytes | None:
        """Return ``smallest`` if it has at most ``most_bytes``. Estimates skip the work where that is unlikely."""
        if _surely_exceeds(self._planes, self._keep_hidden, most_bytes):
            return None
        if self._least_bytes > most_bytes or len(self.usual) > _MOST_GAINS[self._best_effort] * most_bytes:
            return None
        return self.smallest if len(self.smallest) <= most_bytes else None

    @CachedProperty
    def usual(self) -> bytes:
        """The bytes at a moderate effort."""
        return self._packed(self._planes, _USUAL)

    @CachedProperty
    def smallest(self) -> bytes:
        """The shorter of ``usual`` and the bytes at the highest effort that the picture's size allows."""
        return min(self.usual, self._packed(self._planes, self._best_effort), key=len)

    @CachedProperty
    def _least_bytes(self) -> float:
        """Estimate a lower bound: what a few strips cost for each distinct run of pixels, times all such runs."""
        height, planes = len(self._planes), self._planes
        if planes[..., 0].size < _LEAST_SAMPLED_PIXELS:
            return 0
        if planes.shape[2] == 4 and not self._keep_hidden:
            planes = planes * (planes[..., 3:] > 0)
        strips = planes[(np.arange(height) - min(height, _ROWS_PER_STRIP) // 2) % _ROWS_PER_STRIP < _STRIP_ROWS]
        hashes = _run_hashes(planes[..., 1])
        distinct = _distinct_count(hashes)
        is_photo = distinct > _LEAST_DISTINCT_SHARE * np.count_nonzero(hashes)
        if (sampled := len(np.unique(_run_hashes(strips[..., 1])))) < _LEAST_SAMPLED_RUNS:
            return 0  # the strips missed the content, so their bytes are mostly WebP's header
        size = len(self._packed(strips, _FAST)) * distinct / sampled
        return size / (_PHOTO_MARGIN if is_photo else _GRAPHIC_MARGIN)

    def _packed(self, planes: Pixels, effort: tuple[int, int]) -> bytes:
        streams = [_to_vp8l(planes[block], effort, self._keep_hidden) for block in _blocks(*planes.shape[:2])]
        return b"".join(varint(len(stream)) + stream for stream in streams[:-1]) + streams[-1]


def _surely_exceeds(planes: Pixels, keep_hidden: bool, most_bytes: int) -> bool:
    """Tell, without running libwebp, whether a picture is a photo whose lossless file is far over ``most_bytes``.

    A part in which few runs repeat costs about the entropy of its prediction errors, and the whole costs no less.
    """
    height, width = planes.shape[:2]
    side = max(math.isqrt(_SCREENED_PIXELS_PER_BYTE * max(most_bytes, 0)), _LEAST_SCREENED_SIDE)
    rows, columns = min(height, max(side, side * side // width)), min(width, max(side, side * side // height))
    part = planes[(height - rows) // 2 :, (width - columns) // 2 :][:rows, :columns]
    if min(rows, columns) < 2 or (part.shape[2] == 4 and not keep_hidden and not part[..., 3].all()):
        return False
    if Image.fromarray(part).getcolors(_MOST_PALETTE_COLOURS):
        return False
    green = part[..., 1]
    hashes = _run_hashes(green)
    if _distinct_count(hashes) < _LEAST_DISTINCT_SHARE * len(hashes):
        return False
    lower, upper = (np.moveaxis(each[::_SCREENED_ROW_STEP], 2, 0)[:3].copy() for each in (part[1:], part[:-1]))
    for colours in (lower, upper):
        colours[::2] -= colours[1]  # red and blue are coded as their difference from green
    bits_per_pixel = sum(map(_least_error_bits, lower, upper))
    return bits_per_pixel * green.size / 8 > _SCREEN_MARGIN * most_bytes


def _distinct_count(hashes: np.ndarray) -> int:
    """Estimate the number of distinct hashes, from one in 16 of them."""
    return 16 * len(np.unique(hashes[hashes >> 28 == 1]))


def _least_error_bits(rows: Pixels, rows_above: Pixels) -> float:
    """Return the entropy of a value's error, modulo 256, under the best of three predictions from its neighbours."""
    across, down = rows[:, 1:] - rows[:, :-1], rows[:, 1:] - rows_above[:, 1:]
    both = across - rows_above[:, 1:] + rows_above[:, :-1]
    histograms = (np.bincount(errors.ravel()) for errors in (across, down, both))
    return min(float(counts @ np.log2(across.size / counts.clip(1))) for counts in histograms) / across.size


def packed_plane(plane: Pixels) -> bytes:
    """Pack one plane as the green of a picture, whose red and blue are copies of it or zero, whichever costs less."""
    forms = (Lossless(np.dstack([others, plane, others])) for others in (plane, np.zeros_like(plane)))
    return min(forms, key=lambda form: len(form.usual)).smallest


def unpacked(data: bytes, height: int, width: int, name: str) -> Pixels:
    """Decode to RGBA of shape ``(height, width, 4)``. ``name`` is what error messages call this part of the file."""
    cursor, blocks = Cursor(data, f"file's {name}"), list(_blocks(height, width))
    pixels = np.empty((height, width, 4), np.uint8)
    for block in blocks:
        stream = cursor.rest() if block is blocks[-1] else cursor.take(cursor.varint())
        sides = int.from_bytes(stream[1:5], "little")
        if (1 + (sides >> 14 & 0x3FFF), 1 + (sides & 0x3FFF)) != pixels[block].shape[:2]:
            raise RCCError(f"the file is damaged: its {name} is of another size than its header says")
        chunk = b"WEBPVP8L" + struct.pack("<I", len(stream)) + stream + bytes(len(stream) % 2)
        webp = b"RIFF" + struct.pack("<I", len(chunk)) + chunk
        try:
            pixels[block] = import_late("imagecodecs").webp_decode(webp, hasalpha=True)
        except (RuntimeError, ValueError):
            raise RCCError(f"the file is damaged: its {name} does not decompress") from None
    return pixels


def _blocks(height: int, width: int) -> Iterator[tuple[slice, slice]]:
    for top in range(0, height, _BLOCK):
        for left in range(0, width, _BLOCK):
            yield slice(top, top + _BLOCK), slice(left, left + _BLOCK)


def _to_vp8l(planes: Pixels, effort: tuple[int, int], keep_hidden: bool) -> bytes:
    file = io.BytesIO()
    Image.fromarray(planes).save(file, "webp", lossless=True, method=effort[0], quality=effort[1], exact=keep_hidden)
    data = file.getvalue()
    name, length = struct.unpack_from("<4sI", data, 12)
    assert name == b"VP8L"  # with no metadata, that is the only chunk
    return data[20 : 20 + length]


def _run_hashes(plane: Pixels) -> np.ndarray:
    """Return a hash of each run of 16 differences between neighbours. A gradient repeats, and a flat run gives 0."""
    values = plane.ravel()
    hashes = (values[1:] - values[:-1]).astype(np.uint32)
    for length in (1, 2, 4, 8):
        hashes = (hashes[:-length] * np.uint32(0x9E3779B1) ^ hashes[length:]) * np.uint32(0x85EBCA6B)
        hashes ^= hashes >> 15
    return hashes
