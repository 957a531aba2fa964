"""Deciding how many candidates a search gets, and refusing one that could not end."""

import math

from torch_rcc.errors import RCCError
from torch_rcc.sampling.bounds import candidates_needed

_MOST_SEARCH_BITS = 30  # a billion candidates take minutes
_HOPELESS_KL_BITS = 40
_DEFAULT_EXTRA_BITS, _DEFAULT_LIMIT = 8, 1024
_ADVICE = "Split the sample into parts of about 10 bits, use method='hybrid', or use a channel layer, which does both"


def choose_limit(method: str, max_candidates: int | None, kl_bits: float | None, w_min: float) -> int | None:
    """Return the number of candidates, or None for as many as it takes. ``w_min`` is 0 if there is no bound."""
    if kl_bits == math.inf:
        raise RCCError("the KL is infinite: the target has mass where the proposal has none; widen the proposal")
    if kl_bits is not None and kl_bits > _HOPELESS_KL_BITS:
        raise RCCError(f"a KL of {kl_bits:.1f} bits needs about 2^{kl_bits:.0f} candidates. {_ADVICE}")
    limit = max_candidates
    if limit is None and (method in ("mrc", "orc") or (method == "hybrid" and not w_min)):
        limit = max(_DEFAULT_LIMIT, 0 if kl_bits is None else candidates_needed(kl_bits, _DEFAULT_EXTRA_BITS))
    if not w_min and (limit is None or method == "rs"):
        cost = "" if kl_bits is None else f", which needs about 2^{kl_bits + _DEFAULT_EXTRA_BITS:.0f} candidates here"
        raise RCCError(
            f"{method} needs a bound on q / p, and there is none or none is known, so the expected number of "
            f"candidates is infinite. Give w_min, widen the proposal, or use method='orc'{cost}"
        )
    stopping_bits = -math.log2(w_min) if w_min and method != "mrc" else math.inf
    search_bits = min(stopping_bits, math.inf if limit is None else math.log2(limit))
    if search_bits > _MOST_SEARCH_BITS:
        raise RCCError(
            f"{method} would look at about 2^{search_bits:.0f} candidates. Set a lower max_candidates. Or: {_ADVICE}"
        )
    return limit
