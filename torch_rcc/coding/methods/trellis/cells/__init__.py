"""The trellis for strong elements: each takes one step, and names its cell with an entropy code.

Read ``geometry``, ``path`` and ``probabilities`` for the format, and ``slack``, ``costs`` and ``viterbi`` for the
encoder.
"""
