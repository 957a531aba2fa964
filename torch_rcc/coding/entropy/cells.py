"""Entropy coding of which cell of a grid each element lies in, under any prior.

Every element has its own grid: cell ``k`` spans ``edge + k * width`` to ``edge + (k + 1) * width``, in
units of its prior's scale, and cell 0 holds the prior's mean. A cell is sent as the answers to a
series of questions, asked of all unsettled elements at once:

1. Is it a cell other than 0?
2. Is it on the negative side? (If so, the grid is mirrored.)
3. Is it at least 2, 4, 8, ...?
4. Is it in the upper half of what remains?

No answer costs more than a fixed number of bits, so an outlier costs O(log k) however far out it is.
"""

from collections.abc import Callable

import numpy as np

from torch_rcc.coding.arithmetic.kernels import Flags, Floats, Integers, inline, kernel
from torch_rcc.coding.arithmetic.priors import Prior, cdf
from torch_rcc.coding.entropy.symbols import SymbolReader, SymbolWriter, damaged
from torch_rcc.coding.format.dither import LONGEST_CELL_BITS, NO_MASS, RAREST_ANSWER, RAREST_OUTLIER

_OPEN = -1  # a range with no upper end yet

# Gives the answers, from the chance of each being yes and a function that works them out from the cells.
Answerer = Callable[[Floats, Callable[[Integers], Flags]], Flags]


@inline
def _share(part: float, whole: float) -> float:
    return min(max(part / whole, RAREST_ANSWER), 1 - RAREST_ANSWER) if whole > NO_MASS else 0.5


@kernel
def _first_chances(tables: Floats, rows: Integers, edges: Floats, widths: Floats) -> tuple[Floats, Floats]:
    """Return the chance of leaving cell 0, and then of being on the negative side."""
    leaves, negative = np.empty(len(edges)), np.empty(len(edges))
    for i in range(len(edges)):
        left, right = cdf(tables, rows[i], edges[i]), 1 - cdf(tables, rows[i], edges[i] + widths[i])
        leaves[i] = min(max(left + right, RAREST_OUTLIER), 1 - RAREST_ANSWER)
        negative[i] = _share(left, left + right)
    return leaves, negative


@inline
def _mass_from(tables: Floats, row: int, edge: float, width: float, negative: bool, distance: int) -> float:
    """Return the mass of the cells on one side that are at least ``distance`` from cell 0."""
    if distance == _OPEN:
        return 0.0
    if negative:
        return cdf(tables, row, edge + (1 - distance) * width)
    return 1 - cdf(tables, row, edge + distance * width)


@kernel
def _next_questions(
    tables: Floats,
    rows: Integers,
    edges: Floats,
    widths: Floats,
    negative: Flags,
    lows: Integers,
    highs: Integers,
    asked: Integers,
) -> tuple[Integers, Floats]:
    """Return where to cut each range of distances ``[low, high)``, and the chance of its upper part."""
    cuts, chances = np.empty(len(asked), np.int64), np.empty(len(asked))
    for place, i in enumerate(asked):
        cuts[place] = 2 * lows[i] if highs[i] == _OPEN else (lows[i] + highs[i]) // 2
        beyond = _mass_from(tables, rows[i], edges[i], widths[i], negative[i], highs[i])
        upper = _mass_from(tables, rows[i], edges[i], widths[i], negative[i], cuts[place]) - beyond
        whole = _mass_from(tables, rows[i], edges[i], widths[i], negative[i], lows[i]) - beyond
        chances[place] = _share(upper, whole)
    return cuts, chances


def _find_by_questions(ask: Answerer, prior: Prior, edges: Floats, widths: Floats) -> Integers:
    """Find every cell by questions. The encoder and the decoder differ only in how they answer."""
    rows = prior.row_of_each()
    leaves, negative_chances = _first_chances(prior.tables, rows, edges, widths)
    away = np.flatnonzero(ask(leaves, lambda cells: cells != 0))
    negative = ask(negative_chances[away], lambda cells: cells[away] < 0)
    grid = (prior.tables, rows[away], edges[away], widths[away], negative)

    def at_least(asked: Integers, cuts: Integers) -> Callable[[Integers], Flags]:
        return lambda cells: np.abs(cells[away[asked]]) >= cuts

    lows, highs = np.ones(len(away), np.int64), np.full(len(away), _OPEN, np.int64)
    asked = np.arange(len(away))
    while len(asked):
        cuts, chances = _next_questions(*grid, lows, highs, asked)
        if cuts.max() > 1 << LONGEST_CELL_BITS:
            raise damaged("a cell is out of range")
        upper = ask(chances, at_least(asked, cuts))
        lows[asked[upper]], highs[asked[~upper]] = cuts[upper], cuts[~upper]
        asked = asked[highs[asked] != lows[asked] + 1]
    found = np.zeros(len(edges), np.int64)
    found[away] = np.where(negative, -lows, lows)
    return found


def write_cells(writer: SymbolWriter, cells: Integers, prior: Prior, edges: Floats, widths: Floats) -> None:
    """Write each element's cell. ``edges`` and ``widths`` give its grid, in units of its prior's scale."""

    def write_answers(chances: Floats, answer: Callable[[Integers], Flags]) -> Flags:
        flags = answer(cells)
        writer.flags(flags, chances)
        return flags

    if len(cells):
        _find_by_questions(write_answers, prior, edges, widths)


def read_cells(reader: SymbolReader, prior: Prior, edges: Floats, widths: Floats) -> Integers:
    if not len(edges):
        return np.zeros(0, np.int64)
    return _find_by_questions(lambda chances, _: reader.flags(chances), prior, edges, widths)
