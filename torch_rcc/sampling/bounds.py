"""The paper's bounds. ``kl_bits`` is the KL from target to proposal, or its mean C over targets."""

import math

from torch_rcc.errors import RCCError

_LOG2_E_OVER_E = math.log2(math.e) / math.e


def _check_bits(name: str, value: float, least: float = 0.0) -> None:
    if not least <= value < math.inf:
        raise RCCError(f"{name} must be finite and at least {least:.4g}, not {value!r}")


def _check_w_min(w_min: float) -> None:
    if not 0 < w_min <= 1:
        raise RCCError(f"w_min must be above 0 and at most 1, not {w_min!r}")


def coding_cost(kl_bits: float, log2_cells: float = 0.0) -> float:
    """Return the most bits that PFR, ORC or, given the sum of ``log2(M)``, hybrid coding need on average."""
    _check_bits("kl_bits", kl_bits, log2_cells)
    return kl_bits + math.log2(kl_bits - log2_cells + 1) + 4


def zipf_exponent(kl_bits: float) -> float:
    """Return the lambda at which a Zipf model of the index achieves ``coding_cost``."""
    _check_bits("kl_bits", kl_bits)
    return 1 + 1 / (kl_bits + _LOG2_E_OVER_E + 1)


def candidates_needed(kl_bits: float, extra_bits: float) -> int:
    """Return ``N = 2 ** (KL + t)``, for MRC and ORC."""
    _check_bits("kl_bits", kl_bits)
    _check_bits("extra_bits", extra_bits)
    return math.ceil(2 ** (kl_bits + extra_bits))


def total_variation(extra_bits: float, w_min: float) -> float:
    """Bound the total variation of MRC and ORC from the target, at ``candidates_needed``. It is loose."""
    _check_bits("extra_bits", extra_bits, 2 * _LOG2_E_OVER_E)
    _check_w_min(w_min)
    tail = math.exp(-(((extra_bits / 2 - _LOG2_E_OVER_E) / (2 * math.log2(w_min))) ** 2)) if w_min < 1 else 0.0
    return min(1.0, 4 * (2 ** (-extra_bits / 8) + math.sqrt(2) * tail))


def rejection_cost(w_min: float) -> float:
    """Return the most bits that rejection sampling needs on average."""
    _check_w_min(w_min)
    return -math.log2(w_min) + 1 / math.log(2)


def rejection_total_variation(max_candidates: int, w_min: float) -> float:
    """Return limited rejection sampling's total variation from the target, as a share of the proposal's."""
    _check_bits("max_candidates", max_candidates, 1)
    _check_w_min(w_min)
    return (1 - w_min) ** (max_candidates - 1)
