"""One path through the trellis, which carries a whole pass: a stage for each strong element, and steps between them.

Read ``structure`` and ``coding`` for the format, and ``viterbi`` and ``search`` for the encoder.
"""
