"""The encoder's constants that are fitted for each effort. They are not part of the format."""

import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from torch_rcc.coding.arithmetic.kernels import Floats, ScaleBins, kernel
from torch_rcc.coding.arithmetic.priors import BIN_SCALES

FITTED_PATH = Path(__file__).with_name("fitted.json")  # written by benchmarks/fit_cells.py
SCALE_KNOTS = np.array([0.5, 1.0, 2.0, 4.0, 8.0])
SIGMA_KNOTS, KNOTS_PER_SIGMA = 15, 2  # along |y| / sqrt(1 + scale**2)
_KNOTS_PER_UNIT = KNOTS_PER_SIGMA / np.sqrt(1 + BIN_SCALES**2)


@dataclass(frozen=True)
class CellTuning:
    """The fitted constants of one effort. Tables are indexed by ``SCALE_KNOTS`` and ``SIGMA_KNOTS``.

    Attributes:
        wide_slack_nats: Per unit of ``Histogram.wide_weight``.
        narrow_slack_nats: Per unit of ``Histogram.narrow_weight``.
        pushes: How much further from 0 than ``y`` to aim: with finitely many states, paths fall short.
        stiffnesses: The factor on the squared error.
    """

    wide_slack_nats: float
    narrow_slack_nats: float
    pushes: Floats
    stiffnesses: Floats

    @property
    def by_bin(self) -> tuple[Floats, Floats]:
        """The pushes and the stiffnesses, interpolated to a row for each scale bin."""
        if "_by_bin" not in vars(self):  # cached_property has a lock, which a forked child could inherit held
            vars(self)["_by_bin"] = self._interpolated()
        return vars(self)["_by_bin"]

    def _interpolated(self) -> tuple[Floats, Floats]:
        places = np.interp(np.log(BIN_SCALES), np.log(SCALE_KNOTS), np.arange(len(SCALE_KNOTS)))
        shares = np.maximum(1 - np.abs(places[:, None] - np.arange(len(SCALE_KNOTS))), 0)
        return shares @ self.pushes, shares @ self.stiffnesses


@cache
def tuning_for(effort: int) -> CellTuning:
    fitted = json.loads(FITTED_PATH.read_text())[str(effort)]
    tables = np.array(fitted["pushes"]), np.array(fitted["stiffnesses"])
    return CellTuning(fitted["wide_slack_nats"], fitted["narrow_slack_nats"], *tables)


@kernel
def aim(y: Floats, scale_bins: ScaleBins, pushes: Floats, stiffnesses: Floats) -> tuple[Floats, Floats]:
    """Return the aim and the stiffness for each ``y``, from tables given by scale bin."""
    aims, factors = np.empty(len(y)), np.empty(len(y))
    for i, scale_bin in enumerate(scale_bins):
        place = min(abs(y[i]) * _KNOTS_PER_UNIT[scale_bin], SIGMA_KNOTS - 1.001)
        knot = int(place)
        share = place - knot
        aims[i] = y[i] + np.sign(y[i]) * ((1 - share) * pushes[scale_bin, knot] + share * pushes[scale_bin, knot + 1])
        factors[i] = (1 - share) * stiffnesses[scale_bin, knot] + share * stiffnesses[scale_bin, knot + 1]
    return aims, factors
