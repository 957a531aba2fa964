"""Trellis coding: the Gaussian channel near its KL, by chaining all chunks into one search.

The sample approximates the channel; ``docs/trellis.md`` says how closely. Read ``geometry``, ``path``
and ``probabilities`` for the format, and ``calibration``, ``menu`` and ``viterbi`` for the encoder.
"""

from torch_rcc.coding.trellis.coder import decode, encode

__all__ = ["decode", "encode"]
