"""The stages of weak elements and of posteriors, which are called *steps*: one raw bit picks a random codeword.

Read ``values`` for the format, and ``sizing``, ``terms`` and ``step`` for the encoder.
"""
