"""Searching for the file of a picture that meets a target size or PSNR. Every figure is measured on a real file."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from torch_rcc.adapter import Rate
from torch_rcc.codecs.image.file_encoder import EncodedFile, FileEncoder
from torch_rcc.codecs.image.qualities import MOST_ATTEMPTS, SMALL_FILE_BYTES, is_tiny
from torch_rcc.errors import RCCError

_MOST_SIZE_RATIO = 1.25  # between two random samples of a small file
_LOG_BYTES_PER_QUALITY, _DB_PER_QUALITY = 0.27, 1.35  # of photos; only the search's first step relies on them


@dataclass(frozen=True)
class SizeTarget:
    """Asks for the least distortion in at most ``max_bytes``."""

    max_bytes: int

    def excess(self, file: EncodedFile) -> float:
        """Return by about how many qualities ``file`` is above the target. It is never 0."""
        return math.log(len(file) / (self.max_bytes + 0.5)) / _LOG_BYTES_PER_QUALITY

    def is_met(self, file: EncodedFile) -> bool:
        return len(file) <= self.max_bytes

    def distance(self, file: EncodedFile) -> float:
        """Return how far ``file`` is below the target, in units of the tolerance, which is 3%."""
        return (1 - len(file) / self.max_bytes) / 0.03

    def merit(self, file: EncodedFile) -> float:
        """Return a score that is higher for the better of two files that meet the target."""
        return -file.distortion()

    def out_of_reach(self, nearest: EncodedFile) -> RCCError:
        return RCCError(
            f"{self.max_bytes:,} bytes are out of reach: this picture's smallest file has {len(nearest):,}. "
            "Allow more, or scale the picture down"
        )


@dataclass(frozen=True)
class PsnrTarget:
    """Asks for the smallest file with at least ``psnr_db``. It has the methods of ``SizeTarget`` that a search uses."""

    psnr_db: float

    def excess(self, file: EncodedFile) -> float:
        return (file.psnr_db - self.psnr_db + 1e-9) / _DB_PER_QUALITY

    def is_met(self, file: EncodedFile) -> bool:
        return file.psnr_db >= self.psnr_db

    def distance(self, file: EncodedFile) -> float:
        return (file.psnr_db - self.psnr_db) / 0.15

    def merit(self, file: EncodedFile) -> float:
        return -len(file)


Target = SizeTarget | PsnrTarget


def on_target(encoder: FileEncoder, target: Target, steps: int) -> EncodedFile:
    """Return the best file that meets ``target``, which may be the lossless one. ``steps`` are those of refining."""
    if isinstance(target, SizeTarget) and (lossless := encoder.lossless_within(target.max_bytes)):
        return lossless
    rates = encoder.rates.all()
    search = partial(_search, rates, encoder.rates.is_continuous, target)
    found = [search(encoder.rates.choose(), encoder.at)]
    if steps:  # offsets are in units of the noise, so they still serve a little way along the curve
        found.append(search(found[0].rate, partial(encoder.at, offsets=encoder.refine(found[0].rate, steps))))
    if is_tiny(encoder):
        found += [encoder.at(rate) for rate in rates if rate.quality == int(rate.quality)]
    if isinstance(target, SizeTarget) and not any(map(target.is_met, found)):
        found += _smallest_files(encoder, rates, target)
        found.append(encoder.or_lossless(min(found, key=len)))
    if meeting := [file for file in found if target.is_met(file)]:
        best = meeting[0] if len(meeting) == 1 else max(meeting, key=target.merit)
        return best if isinstance(target, SizeTarget) else encoder.or_lossless(best)
    if isinstance(target, PsnrTarget):
        return encoder.lossless()
    raise target.out_of_reach(min(found, key=len))


def _smallest_files(encoder: FileEncoder, rates: list[Rate], target: SizeTarget) -> Iterator[EncodedFile]:
    """Yield files from the lowest rate up, until one fits or is too large for a later one to fit by chance."""
    for rate in rates:
        file = encoder.at(rate)
        yield file
        if target.is_met(file) or len(file) > min(SMALL_FILE_BYTES, _MOST_SIZE_RATIO * target.max_bytes):
            return


def _search(
    rates: list[Rate], has_fractions: bool, target: Target, first: Rate, file_at: Callable[..., EncodedFile]
) -> EncodedFile:
    """Search the rates for a file that just meets the target. If none meets it, return the nearest."""
    below, above, place, tried = -1, len(rates), rates.index(first), []
    while above - below > 1:
        file = file_at(rates[place])
        tried.append(file)
        if target.is_met(file) and target.distance(file) <= 0.5:
            return file
        below, above = (below, place) if target.excess(file) > 0 else (place, above)
        wanted = _crossing([(each.rate.quality, target.excess(each)) for each in tried[-2:]])
        place = min(range(below + 1, above), key=lambda each: abs(rates[each].quality - wanted), default=place)

    def badness(file: EncodedFile) -> tuple[bool, float]:
        return not target.is_met(file), abs(target.excess(file))

    best = min(tried, key=badness)
    # A small file varies more from sample to sample than from rate to rate, so other samples fill the gap.
    if has_fractions and below >= 0 and above < len(rates):
        for attempt in range(1, MOST_ATTEMPTS):
            if target.distance(best) > 1:
                best = min(best, file_at(rates[below], attempt), file_at(rates[above], attempt), key=badness)
    return best


def _crossing(points: list[tuple[float, float]]) -> float:
    """Return the quality at which the line through one or two (quality, excess) reaches 0."""
    (first, first_excess), (last, excess) = points[0], points[-1]
    slope = (excess - first_excess) / (last - first) if abs(last - first) > 0.25 else 1.0
    return last - excess / max(slope, 0.05)
