"""Choosing among a picture's drafts: by size or by PSNR. Every figure is a real file's."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from torch_rcc.codec.drafts import Draft, Drafts
from torch_rcc.codec.qualities import MOST_ATTEMPTS, SMALL_FILE_BYTES, is_tiny
from torch_rcc.codec.rates import Rate, all_rates, choose_rate, is_continuous
from torch_rcc.errors import RCCError

_MOST_LUCK = 1.25  # the ratio of sizes between two samples of a small file
_LOG_BYTES_PER_QUALITY, _DB_PER_QUALITY = 0.27, 1.35  # of photos; only the search's first step relies on them


@dataclass(frozen=True)
class Size:
    max_bytes: int

    def excess(self, draft: Draft) -> float:
        """Return by about how many qualities ``draft`` is above the target. It is never 0."""
        return math.log(len(draft) / (self.max_bytes + 0.5)) / _LOG_BYTES_PER_QUALITY

    def is_met(self, draft: Draft) -> bool:
        return len(draft) <= self.max_bytes

    def slack(self, draft: Draft) -> float:
        """Return the share of the allowed distance from the target that ``draft`` takes."""
        return (1 - len(draft) / self.max_bytes) / 0.03

    def merit(self, draft: Draft) -> float:
        return -draft.distortion()

    def out_of_reach(self, nearest: Draft) -> RCCError:
        return RCCError(
            f"{self.max_bytes:,} bytes are out of reach: this picture's smallest file has {len(nearest):,}. "
            "Allow more, or scale the picture down"
        )


@dataclass(frozen=True)
class Fidelity:
    psnr_db: float

    def excess(self, draft: Draft) -> float:
        return (draft.psnr_db - self.psnr_db + 1e-9) / _DB_PER_QUALITY

    def is_met(self, draft: Draft) -> bool:
        return draft.psnr_db >= self.psnr_db

    def slack(self, draft: Draft) -> float:
        return (draft.psnr_db - self.psnr_db) / 0.15

    def merit(self, draft: Draft) -> float:
        return -len(draft)


Target = Size | Fidelity


def on_target(drafts: Drafts, target: Target, steps: int) -> Draft:
    """Return the best file that meets ``target``: of the model's, and the lossless one."""
    if isinstance(target, Size) and (lossless := drafts.lossless_within(target.max_bytes)):
        return lossless
    model = drafts.engine.model
    search = partial(_search, rates := all_rates(model), is_continuous(model), target)
    found = [search(choose_rate(model, None), drafts.at)]
    if steps:  # offsets are in units of the noise, so they still serve a little way along the curve
        found.append(search(found[0].rate, partial(drafts.at, offsets=drafts.refine(found[0].rate, steps))))
    if is_tiny(drafts):
        found += [drafts.at(rate) for rate in rates if rate.quality == int(rate.quality)]
    if isinstance(target, Size) and not any(map(target.is_met, found)):
        found += _smallest_files(drafts, rates, target)
        found.append(drafts.or_lossless(min(found, key=len)))
    if meeting := [draft for draft in found if target.is_met(draft)]:
        best = meeting[0] if len(meeting) == 1 else max(meeting, key=target.merit)
        return best if isinstance(target, Size) else drafts.or_lossless(best)
    if isinstance(target, Fidelity):
        return drafts.lossless()
    raise target.out_of_reach(min(found, key=len))


def _smallest_files(drafts: Drafts, rates: list[Rate], target: Size) -> Iterator[Draft]:
    """Yield the files of the lowest rates until one fits. Chance may make any small file that is near the smallest."""
    for rate in rates:
        yield (draft := drafts.at(rate))
        if target.is_met(draft) or len(draft) > min(SMALL_FILE_BYTES, _MOST_LUCK * target.max_bytes):
            return


def _search(rates: list[Rate], is_fine: bool, target: Target, first: Rate, draft_at: Callable[..., Draft]) -> Draft:
    """Return the draft nearest to the target that meets it; or the nearest, if none does."""
    below, above, place, tried = -1, len(rates), rates.index(first), []
    while above - below > 1:
        tried.append(draft := draft_at(rates[place]))
        if target.is_met(draft) and target.slack(draft) <= 0.5:
            return draft
        below, above = (below, place) if target.excess(draft) > 0 else (place, above)
        wanted = _crossing([(each.rate.quality, target.excess(each)) for each in tried[-2:]])
        place = min(range(below + 1, above), key=lambda each: abs(rates[each].quality - wanted), default=place)

    def distance(draft: Draft) -> tuple[bool, float]:
        return not target.is_met(draft), abs(target.excess(draft))

    best = min(tried, key=distance)
    # A small file varies more from sample to sample than from rate to rate, so other samples fill the gap.
    for attempt in range(1, MOST_ATTEMPTS) if is_fine and below >= 0 and above < len(rates) else ():
        if target.slack(best) > 1:
            best = min(best, draft_at(rates[below], attempt), draft_at(rates[above], attempt), key=distance)
    return best


def _crossing(points: list[tuple[float, float]]) -> float:
    """Return the quality at which the line through one or two (quality, excess) reaches 0."""
    (first, first_excess), (last, excess) = points[0], points[-1]
    slope = (excess - first_excess) / (last - first) if abs(last - first) > 0.25 else 1.0
    return last - excess / max(slope, 0.05)
