"""The format of ``dither``, and of the grids that other methods share with it."""

# The layout of a pass.
GRID_ELEMENTS = 1 << 16  # the number of elements coded at a time, so that their working arrays stay in the cache
FEWEST_TO_CHOOSE_TAILS = 4096  # from this many elements, a Gaussian pass says whether its prior has heavy tails
HEAVY_TAILS = ((0.45, 0.6), (0.47, 1.05), (0.08, 2.1))  # the share and the scale of each normal in that prior

# The questions that find a cell, in ``entropy/cells.py``.
LONGEST_CELL_BITS = 60  # log2 of the greatest distance from cell 0
RAREST_OUTLIER = 2.0**-18  # the least chance of leaving cell 0
RAREST_ANSWER = 2.0**-8  # the least chance of any other answer
NO_MASS = 2.0**-40  # where the prior has no more mass than this, both answers are equally likely
