"""The encoder's constants that are fitted for each effort. They are not part of the format."""

import json
import math
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torch_rcc.coding.arithmetic.kernels import Floats, inline
from torch_rcc.coding.arithmetic.priors import BIN_SCALES
from torch_rcc.coding.format.trellis import CELL_SLACK_NATS
from torch_rcc.coding.methods.trellis.cells.geometry import geometry_at
from torch_rcc.coding.methods.trellis.cells.slack import needs_of
from torch_rcc.coding.methods.trellis.vectors import COST_UNIT

FITTED_PATH = Path(__file__).with_name("fitted.json")  # written by benchmarks/fit_cells.py
SCALE_KNOTS = np.array([0.5, 1.0, 2.0, 4.0, 8.0])
SIGMA_KNOTS, KNOTS_PER_SIGMA = 15, 2  # along |y| / sqrt(1 + scale**2)
_KNOTS_PER_UNIT = KNOTS_PER_SIGMA / np.sqrt(1 + BIN_SCALES**2)


@dataclass(frozen=True)
class CellTuning:
    """The fitted constants of one effort. Tables are indexed by ``SCALE_KNOTS`` and ``SIGMA_KNOTS``.

    Attributes:
        wide_slack_nats: The choice beyond the KL that an element of a wide prior needs.
        narrow_slack_nats: What a large ``y`` under a narrow prior needs besides, as ``slack.needs_of`` weighs it.
        weight: The factor on all of a cell's costs, so that cells and steps in one path are equally faithful.
        pushes: How much further from 0 than ``y`` to aim: with finitely many states, paths fall short.
        stiffnesses: The factor on the squared error.
    """

    wide_slack_nats: float
    narrow_slack_nats: float
    weight: float
    pushes: Floats
    stiffnesses: Floats

    def tables(self) -> "CellTables":
        places = np.interp(np.log(BIN_SCALES), np.log(SCALE_KNOTS), np.arange(len(SCALE_KNOTS)))
        shares = np.maximum(1 - np.abs(places[:, None] - np.arange(len(SCALE_KNOTS))), 0)
        geometry = geometry_at(CELL_SLACK_NATS)
        return CellTables(
            cost_unit=self.weight * COST_UNIT,
            pushes=shares @ self.pushes,
            stiffnesses=shares @ self.stiffnesses,
            centre_logs=np.log(2 * geometry.centres / geometry.width),
            needs=needs_of(geometry, self.wide_slack_nats, self.narrow_slack_nats),
        )


class CellTables(NamedTuple):
    """A tuning as the kernels take it, with a row for each scale bin.

    Attributes:
        centre_logs: The log of the centre cell's width over the others'. A wider cell has sparser points.
        needs: The result of ``slack.needs_of``.
    """

    cost_unit: float
    pushes: Floats
    stiffnesses: Floats
    centre_logs: Floats
    needs: Floats


@cache
def tables_for(effort: int) -> CellTables:
    fitted = json.loads(FITTED_PATH.read_text())[str(effort)]
    tables = np.array(fitted["pushes"]), np.array(fitted["stiffnesses"])
    return CellTuning(fitted["wide_slack_nats"], fitted["narrow_slack_nats"], fitted["weight"], *tables).tables()


@inline
def aim_at(tables: CellTables, y: float, scale_bin: int) -> tuple[float, float]:
    """Return the aim and the stiffness for one ``y``."""
    row, pushes, stiffnesses = np.uint64(scale_bin), tables.pushes, tables.stiffnesses
    place = min(abs(y) * _KNOTS_PER_UNIT[row], SIGMA_KNOTS - 1.001)
    knot, after = np.uint64(place), np.uint64(place + 1)
    share = place - knot
    push = (1 - share) * pushes[row, knot] + share * pushes[row, after]
    return y + push * math.copysign(1, y), (1 - share) * stiffnesses[row, knot] + share * stiffnesses[row, after]
