"""Bjøntegaard delta rates: how much larger one curve's files are than another's, at equal quality."""

import math
from collections.abc import Sequence
from statistics import fmean, stdev
from typing import NamedTuple

import bjontegaard
from scipy import stats

from torch_rcc.evaluation.curves import Curve, Point
from torch_rcc.evaluation.metrics import metric_named
from torch_rcc.metrics.table import PSNR

_LEAST_SHARE_OF_NARROWER, _LEAST_SHARE_OF_BOTH = 0.5, 0.1  # of their ranges, for an overlap to be trusted
_CONFIDENCE = 0.95


class BDRate(NamedTuple):
    """One BD-rate. ``percent`` is None if there is none; ``remark`` says why, or why it is not to be trusted."""

    percent: float | None
    remark: str = ""


EachBDRate = dict[tuple[str, str, str], list[BDRate]]  # those of each image, by metric, curve and anchor


def compared(curve: Curve, anchor: Curve, metric: str = PSNR) -> BDRate:
    """Return how much larger the files of ``curve`` are than those of ``anchor``, over the qualities both reach."""
    fronts = [_pareto_front(each.points(metric), metric) for each in (anchor, curve)]
    if min(map(len, fronts)) < 2:
        return BDRate(None, "a curve has fewer than two points that improve with the rate")
    lows, highs = (sorted(front[end][1] for front in fronts) for end in (0, -1))
    if (overlap := highs[0] - lows[1]) <= 0:
        return BDRate(None, "the curves do not overlap")
    columns = [column for front in fronts for column in zip(*front, strict=True)]
    percent = float(bjontegaard.bd_rate(*columns, method="pchip", require_matching_points=False, min_overlap=0))
    narrower, both = min(front[-1][1] - front[0][1] for front in fronts), highs[1] - lows[0]
    if overlap >= max(_LEAST_SHARE_OF_NARROWER * narrower, _LEAST_SHARE_OF_BOTH * both):
        return BDRate(percent)
    return BDRate(percent, f"warning: the curves overlap in only {overlap / both:.0%} of their range")


def bd_rate_percent(curve: Curve, anchor: Curve, metric: str = PSNR) -> float | None:
    return compared(curve, anchor, metric).percent


def mean_and_interval(percents: Sequence[float]) -> tuple[float, tuple[float, float] | None]:
    """Return the mean of BD-rates, and its 95% confidence interval by Student's t. One figure has no interval.

    Both are taken on the log of the ratio of sizes, so half the size and twice the size cancel, and -100% is a bound.
    """
    logs = [math.log1p(percent / 100) for percent in percents]
    mean, count = fmean(logs), len(logs)
    if count < 2:
        return _as_percent(mean), None
    margin = float(stats.t.ppf((1 + _CONFIDENCE) / 2, count - 1)) * stdev(logs) / math.sqrt(count)
    return _as_percent(mean), (_as_percent(mean - margin), _as_percent(mean + margin))


def _as_percent(log_ratio: float) -> float:
    return 100 * math.expm1(log_ratio)


def _pareto_front(points: list[Point], key: str) -> list[Point]:
    """Drop each point that is exact, or that another beats or equals in rate and quality. Higher is then better."""
    metric, front = metric_named(key), list[Point]()
    signed = [(rate, -value if metric.lower_is_better else value) for rate, value in points]
    for rate, quality in sorted(signed, key=lambda point: (point[0], -point[1])):
        if rate > 0 and quality < metric.exact and (not front or quality > front[-1][1]):
            front.append((rate, quality))
    return front
