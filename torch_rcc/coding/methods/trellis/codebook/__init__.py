"""The trellis for weak elements and for posteriors: each step is one raw bit, which picks a random codeword.

Read ``path`` for the format, and ``viterbi`` and ``sizing`` for the encoder.
"""
