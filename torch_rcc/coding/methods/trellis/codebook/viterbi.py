"""The encoder's search of the codebook trellis."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_rcc.coding.arithmetic.kernels import Integers, Singles, kernel
from torch_rcc.coding.arithmetic.randomness import Key
from torch_rcc.coding.methods.trellis.cells.path import butterfly_of, position_of
from torch_rcc.coding.methods.trellis.cells.viterbi import best_state, has_crossed
from torch_rcc.coding.methods.trellis.codebook.butterflies import step
from torch_rcc.coding.methods.trellis.codebook.path import CodebookPath, Picks, Places, flipped, turn_of
from torch_rcc.coding.methods.trellis.vectors import LANES

_RECENTRE_EVERY = 64  # steps; costs are kept small, for float32's sake


class CodebookCosts(NamedTuple):
    """The coefficients of each element's cost, as ``butterflies.step`` defines them."""

    slopes: Singles
    curvatures: Singles


class Steps(NamedTuple):
    """A block's elements, sorted by step.

    Step ``n`` has those of linear cost from ``bounds[2n]``, and then those of curved cost from ``bounds[2n + 1]``.
    """

    bounds: Integers
    offsets: NDArray[np.int32]
    slopes: Singles
    curvatures: Singles


@kernel
def sort_by_step(costs: CodebookCosts, is_dither: bool, entries: Picks, steps_of: Places, count: int) -> Steps:
    slopes, curvatures = costs
    bounds = np.zeros(2 * count + 2, np.int64)
    for i, step_number in enumerate(steps_of):
        bounds[np.uint64(2 * step_number + 2 + (curvatures[i] != 0))] += 1
    for each in range(1, len(bounds)):
        bounds[each] += bounds[each - 1]
    size = len(slopes)
    steps = Steps(bounds[:-1], np.empty(size, np.int32), np.empty(size, np.float32), np.empty(size, np.float32))
    for i, step_number in enumerate(steps_of):
        group = np.uint64(2 * step_number + 1 + (curvatures[i] != 0))
        slot, bounds[group] = np.uint64(bounds[group]), bounds[group] + 1
        steps.offsets[slot], steps.curvatures[slot] = entries[i] >> 1, curvatures[i]
        steps.slopes[slot] = flipped(slopes[i], is_dither, entries[i])
    return steps


@kernel
def _extend_paths(
    values: Singles, is_dither: bool, steps: Steps, key: Key, half: int, decisions: NDArray[np.uint32]
) -> int:
    """Run Viterbi from every state at once, and return the state in which the best path ends."""
    bounds, offsets, slopes, curvatures = steps
    spare = np.zeros(3 * half + 3 * LANES, np.float32)
    totals = spare[(-np.int64(spare.ctypes.data) // 4) % LANES :][: 3 * half + 2 * LANES]  # on a cache line
    source, target, last_turn, words = half, 2 * half + LANES, 0, 2 * half // LANES
    for number in range(len(bounds) // 2):
        first, curved, last = bounds[2 * number], bounds[2 * number + 1], bounds[2 * number + 2]
        middle, turn = curved if is_dither else last, turn_of(key, number, half)
        layout = (half, source, target, turn - last_turn, number * words)
        spans = ((first, curved), (curved, middle), (middle, last))
        step(values, totals, decisions, offsets, slopes, curvatures, layout, spans)  # type: ignore[call-arg]
        source, target, last_turn = target, source, turn
        if number % _RECENTRE_EVERY == 0:
            origin = totals[0]
            for state in range(len(totals)):
                totals[state] -= origin
    return best_state(totals, source, last_turn, half)


@kernel
def search(
    values: Singles, is_dither: bool, steps: Steps, key: Key, half: int, decisions: NDArray[np.uint32]
) -> CodebookPath:
    """Return the cheapest path. ``decisions`` is scratch, with a bit for each state at each step."""
    end = _extend_paths(values, is_dither, steps, key, half, decisions)
    side, position, words = end // half, end % half, 2 * half // LANES
    crossings = np.empty(len(steps.bounds) // 2, np.uint8)
    for number in range(len(crossings) - 1, -1, -1):
        turn = turn_of(key, number, half)
        butterfly = butterfly_of(side, position, turn, half)
        crossings[number] = has_crossed(decisions, number * words, butterfly, side)
        side ^= crossings[number]
        position = position_of(side, butterfly, turn, half)
    return CodebookPath(side * half + position, crossings)
