"""All five algorithms on a sparse categorical target under a uniform proposal, at every limit at once.

Running 2**16 candidates for each of two million samples would take days. But only about 1 candidate in
300 lands where the target has any mass, and no other can win. This draws just those *hits*, and the arrival
times at them, from their exact laws. ``paper_categorical`` checks it against ``sampling.encode``.
"""

import numba
import numpy as np

from torch_rcc.coding.arithmetic.kernels import Floats, Integers

METHODS = ("rs", "greedy", "mrc", "orc", "pfr")
OUTCOMES = 1 << 16
LIMITS = 1 << np.arange(17)
LARGEST_INDEX = 1 << 19
_RS, _GREEDY, _MRC, _ORC, _PFR = range(5)
_MISS = -1  # the outcome of a candidate where the target has no mass


@numba.njit
def _greedy_levels(q: Floats) -> Floats:
    """After n steps, RS* has granted each outcome ``min(q, levels[n])``."""
    levels = np.zeros(OUTCOMES + 1)
    for n in range(OUTCOMES):
        levels[n + 1] = levels[n] + np.maximum(q - levels[n], 0).sum() / OUTCOMES
    return levels


@numba.njit
def _draw_events(q: Floats, places: Integers, outcomes: Integers, times: Floats) -> int:
    """Fill in the hits, and misses at every limit + 1, until the PFR has stopped. Return their count."""
    count, place, marker, best, most = 1, 0, 0, np.inf, q.max()
    hit = np.random.geometric(len(q) / OUTCOMES)
    while marker < len(LIMITS) or times[count - 1] / most < best:
        following = min(hit, LIMITS[marker] + 1) if marker < len(LIMITS) else hit
        places[count], outcomes[count] = following, _MISS
        times[count] = times[count - 1] + np.random.standard_gamma(following - place)
        if marker < len(LIMITS) and following == LIMITS[marker] + 1:
            marker += 1
        if following == hit:
            outcomes[count] = np.random.randint(len(q))
            best = min(best, times[count] / q[outcomes[count]])
            hit += np.random.geometric(len(q) / OUTCOMES)
        place, count = following, count + 1
    return count


@numba.njit
def _last_before(time: float, places: Integers, times: Floats) -> int:
    """Return the last candidate to arrive by ``time``. Between two events, arrivals are uniform."""
    event = min(max(np.searchsorted(times, time * (1 + 1e-9)), 1), len(times) - 1)
    share = min(1.0, max(0.0, time - times[event - 1]) / (times[event] - times[event - 1]))
    return places[event - 1] + np.random.binomial(places[event] - places[event - 1] - 1, share)


@numba.njit
def _rejection(q: Floats, levels: Floats, places: Integers, outcomes: Integers, greedy: bool) -> int:
    """Return the first event that is accepted, or 0."""
    most = q.max()
    for event in range(1, np.searchsorted(places, OUTCOMES + 1)):
        if outcomes[event] != _MISS:
            mass, n = q[outcomes[event]], places[event]
            if greedy and np.random.random() * (levels[n] - levels[n - 1]) < mass - levels[n - 1]:
                return event
            if not greedy and np.random.random() * most < mass:
                return event
    return 0


@numba.njit
def _best_hit(q: Floats, outcomes: Integers, times: Floats, stop: int, horizon: float) -> tuple[int, float]:
    """Return the event before ``stop`` of least time / q, and that score. A finite horizon gives ORC's times."""
    winner, best = 0, np.inf
    for event in range(1, stop):
        if outcomes[event] != _MISS and times[event] < best * q[outcomes[event]]:
            time = times[event] if horizon == np.inf else -horizon * np.log1p(-times[event] / horizon)
            if time < best * q[outcomes[event]]:
                winner, best = event, time / q[outcomes[event]]
    return winner, best


@numba.njit
def simulate(q: Floats, samples: int, seed: int, index_counts: Integers) -> tuple[Integers, Floats]:
    """Return the counts of each outcome (the last is a miss) and the mean iterations, by method and limit.

    ``q`` holds the target's probabilities that are not negligible. Indices are added to ``index_counts``.
    """
    np.random.seed(seed)
    counts, iterations = np.zeros((5, len(LIMITS), len(q) + 1), np.int64), np.zeros((5, len(LIMITS)))
    all_places, all_outcomes, all_times = np.zeros(9999, np.int64), np.zeros(9999, np.int64), np.zeros(9999)
    levels, most = _greedy_levels(q), q.max()

    def record(method: int, limit: int, index: int, outcome: int, steps: int) -> None:
        counts[method, limit, outcome] += 1
        index_counts[method, limit, min(index, LARGEST_INDEX)] += 1
        iterations[method, limit] += steps / samples

    for _ in range(samples):
        count = _draw_events(q, all_places, all_outcomes, all_times)
        places, outcomes, times = all_places[:count], all_outcomes[:count], all_times[:count]
        winner, best = _best_hit(q, outcomes, times, count, np.inf)
        record(_PFR, len(LIMITS) - 1, places[winner], outcomes[winner], _last_before(best * most, places, times))
        accepted = (_rejection(q, levels, places, outcomes, False), _rejection(q, levels, places, outcomes, True))
        exponentials = np.random.standard_exponential(count)
        for k, limit in enumerate(LIMITS):
            stop = np.searchsorted(places, limit + 1)
            for method in (_RS, _GREEDY):
                event = accepted[method]
                if 0 < event < stop:
                    record(method, k, places[event], outcomes[event], places[event])
                else:
                    record(method, k, limit, outcomes[stop - 1] if places[stop - 1] == limit > 0 else _MISS, limit)
            anywhere, horizon = np.random.randint(limit) + 1, times[stop]  # with no hit, any index is as likely
            winner, _ = _best_hit(q, outcomes, exponentials, stop, np.inf)
            record(_MRC, k, places[winner] if winner else anywhere, outcomes[winner] if winner else _MISS, limit)
            winner, best = _best_hit(q, outcomes, times, stop, horizon)
            steps = min(limit, _last_before(-horizon * np.expm1(-best * most / horizon), places, times))
            record(_ORC, k, places[winner] if winner else anywhere, outcomes[winner] if winner else _MISS, steps)
    return counts, iterations
