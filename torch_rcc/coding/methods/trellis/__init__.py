"""Trellis coding, which sends a channel's sample at close to its KL by chaining all chunks into one search.

The sample approximates the channel; ``docs/trellis.md`` says how closely. ``gaussian`` and ``posterior`` code a pass
as one of the ``paths``, whose stages are ``cells`` and steps of a ``codebook``.
"""

from torch_rcc.coding.methods.trellis.gaussian import decode, encode

__all__ = ["decode", "encode"]
