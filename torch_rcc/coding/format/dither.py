"""The format of ``dither``, and of the grids that other methods share with it."""

GRID_ELEMENTS = 1 << 16  # elements coded at a time, so that their working arrays stay in the cache
FEWEST_TO_CHOOSE_TAILS = 4096  # from this many, the Gaussian channel names the shape of its prior

LONGEST_CELL_BITS = 60
RAREST_OUTLIER = 2.0**-18  # the least chance of leaving cell 0
RAREST_ANSWER = 2.0**-8  # and of any later answer
NO_MASS = 2.0**-40  # with less, the prior has nothing to say and answers are even
HEAVY_TAILS = ((0.45, 0.6), (0.47, 1.05), (0.08, 2.1))  # the share and the scale of each normal in the mixture
