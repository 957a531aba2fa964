"""What the codebook's elements cost, how much choice they need, and how far a path falls short of a true sample.

With finitely many states a path falls short where an element needs more bits than its neighbours, so such an element's
error costs more. None of this is part of the format.
"""

import json
from functools import cache
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_rcc.coding.arithmetic.kernels import Floats, Singles, kernel
from torch_rcc.coding.format.trellis import NOISE_ENTROPY_NATS
from torch_rcc.coding.methods.trellis.codebook.terms import CodebookCosts

FITTED_PATH = Path(__file__).with_name("fitted.json")  # written by benchmarks/fit_codebook.py
FITTED_STATE_BITS = 11
FREE_REACH = 0.5  # below it a faint element's cost stays linear, which is twice as fast
_FALL_WITH_STATES = 1.5  # every correction falls as about this power of the state bits

Use = Literal["signal", "posterior", "dither"]  # each has its own constants


class Targets(NamedTuple):
    """The normal law to sample for each element: in scales of the prior or, for dithers, in cells and modulo 1.

    Attributes:
        excesses: By how many nats each is narrower than its step allows for.
    """

    means: Singles
    deviations: Singles
    excesses: Singles
    is_dither: bool

    @classmethod
    def of(cls, means: np.ndarray, deviations: np.ndarray, is_dither: bool) -> "Targets":
        """Return targets whose steps do not allow for their widths, so that excesses are measured from the mean."""
        logs = np.log(deviations)
        return cls(
            means.astype(np.float32), deviations.astype(np.float32), (logs.mean() - logs).astype(np.float32), is_dither
        )


class CodebookTuning(NamedTuple):
    """The search's constants, as fitted for ``FITTED_STATE_BITS`` or scaled from there.

    An element's *reach* is the size of its mean, in scales of the prior.

    Attributes:
        slack: Nats of choice beyond the KL, for each unit of the variance of a true sample's score.
        reach_slack: The same for the cube of the reach.
        excess_slack: The same for the square of the excess.
        push: How much further from 0 to aim, as a share, for each unit of reach times deviation.
        share_push: The same for each unit of ``1 - deviation**2``.
        stiffness: How much more stiffly to aim, as a share, for each unit of that.
        reach_stiffness: The same for each unit of reach past ``FREE_REACH``.
        excess_stiffness: The same for each nat of excess.
        excess_curve: The same for its square.
    """

    slack: float
    reach_slack: float
    excess_slack: float
    push: float
    share_push: float
    stiffness: float
    reach_stiffness: float
    excess_stiffness: float
    excess_curve: float


@cache
def tuning_for(state_bits: int, use: Use) -> CodebookTuning:
    fitted = json.loads(FITTED_PATH.read_text())[use]
    return CodebookTuning(
        **{name: value * (FITTED_STATE_BITS / state_bits) ** _FALL_WITH_STATES for name, value in fitted.items()}
    )


@kernel
def costs_of(targets: Targets, tuning: CodebookTuning) -> tuple[CodebookCosts, float, float]:
    """Return what the search is to minimise, the nats of choice that it needs, and the variance of a sample's score."""
    means, deviations, excesses, is_dither = targets
    costs, nats = CodebookCosts(np.empty(len(means), np.float32), np.empty(len(means), np.float32)), 0.0
    spread, product = 0.0, 1.0  # the second is of the variances, which saves a logarithm for each
    for i, mean in enumerate(means):
        variance, reach, excess = deviations[i] ** 2, 0.0 if is_dither else abs(mean), max(excesses[i], -1.5)
        stiffness = (
            1 + tuning.stiffness * (1 - variance) + tuning.reach_stiffness * max(reach - FREE_REACH, 0)
        ) / variance
        if excess:
            stiffness *= np.exp((tuning.excess_stiffness + tuning.excess_curve * excess) * excess)
        nats += tuning.excess_slack * excess * excess
        if is_dither:
            costs.slopes[i], costs.curvatures[i] = mean, stiffness / 2
            nats, spread = nats - np.log(deviations[i]) - NOISE_ENTROPY_NATS, spread + 1 / 2
            continue
        costs.slopes[i], costs.curvatures[i] = (
            stiffness * mean * (1 + tuning.push * reach * deviations[i] + tuning.share_push * (1 - variance)),
            (stiffness - 1) / 2,
        )
        nats += mean * mean / 2 + tuning.reach_slack * reach**3
        spread += (1 - variance) ** 2 / 2 + mean * mean * variance
        nats, product = nats + (variance - 1) / 2, product * variance
        if product < 1e-100:
            nats, product = nats - np.log(product) / 2, 1.0
    return costs, nats + tuning.slack * spread - np.log(product) / 2, spread


class Shortfall(NamedTuple):
    """The nats by which a path's score is below a true sample's mean, and the variance of that score.

    Each is split into the part that comes from the noise's mean and the part that comes from its power. The
    *tilt* is the second part again, with each element weighed by its excess.
    """

    mean_nats: float
    mean_variance: float
    power_nats: float
    power_variance: float
    tilt_nats: float
    tilt_variance: float
    tilt_overlap: float

    @property
    def nats(self) -> float:
        return self.mean_nats + self.power_nats

    @property
    def variance(self) -> float:
        return self.mean_variance + self.power_variance + 1e-9

    @property
    def extra_power(self) -> float:
        """Return the share by which the noise is too strong, beyond what the shortfall as a whole explains."""
        return self.power_nats / (self.power_variance + 1e-9) - self.nats / self.variance

    @property
    def tilt(self) -> tuple[float, float]:
        """Return how much the noise's power rises for each nat of excess, and the variance behind that figure."""
        middle = self.tilt_overlap / (self.power_variance + 1e-9)
        variance = self.tilt_variance - middle * self.tilt_overlap + 1e-9
        return (self.tilt_nats - middle * self.power_nats) / variance, variance


@kernel
def shortfall(targets: Targets, values: Floats, searched: NDArray[np.uint32]) -> Shortfall:
    """Measure how far the score of a path's ``values`` is below that of a true sample of ``targets``."""
    means, deviations, excesses, is_dither = targets
    mean_nats = mean_variance = power_nats = power_variance = tilt_nats = tilt_variance = tilt_overlap = 0.0
    for i, mean in enumerate(means):
        error, variance = values[searched[i]] - mean, deviations[i] ** 2
        error, pull, share = (error - np.rint(error), 0.0, 1.0) if is_dither else (error, mean, 1 - variance)
        mean_nats -= pull * error
        mean_variance += pull * pull * variance
        nats, spread, excess = share * (error * error / variance - 1) / 2, share * share / 2, excesses[i]
        power_nats, power_variance = power_nats + nats, power_variance + spread
        tilt_nats, tilt_overlap = tilt_nats + nats * excess, tilt_overlap + spread * excess
        tilt_variance += spread * excess * excess
    return Shortfall(mean_nats, mean_variance, power_nats, power_variance, tilt_nats, tilt_variance, tilt_overlap)
