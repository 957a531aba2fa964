"""The choice of coding method and how hard it works."""

from dataclasses import dataclass

from torch_rcc.coding.table import TABLE
from torch_rcc.errors import RCCError, check_integer

Method = str
METHODS: tuple[Method, ...] = tuple(TABLE)
HIGHEST_EFFORT = 5
_LONGEST_SEARCH_BITS = 20  # with the margin of a full chunk, 2**23 candidates: about a second each


@dataclass(frozen=True)
class Settings:
    """How a channel codes its samples.

    Attributes:
        chunk_bits: ``orc`` and ``hybrid``: the KL that one chunk is expected to hold.
        extra_bits: ``orc`` and ``hybrid``: a chunk searches ``2 ** (KL + extra_bits)`` candidates.
        effort: ``trellis``: 1 is the fastest and 5 writes the fewest bytes.
    """

    method: Method = "hybrid"
    chunk_bits: int = 7
    extra_bits: int = 7
    effort: int = 3

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise RCCError(f"unknown method {self.method!r}; choose from {', '.join(METHODS)}")
        check_integer("chunk_bits", self.chunk_bits, 2, 14)
        check_integer("extra_bits", self.extra_bits, 0, min(15, _LONGEST_SEARCH_BITS - self.chunk_bits))
        check_integer("effort", self.effort, 1, HIGHEST_EFFORT)
