"""The arithmetic and randomness that every method uses, which give the same bits on every machine."""
