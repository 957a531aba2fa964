"""The format of ``hybrid``, beyond what it shares with ``orc`` and ``dither``."""

# The grid, in units of the noise.
CELL_WIDTH = 7.78125  # the width of a cell, which cuts off 1e-4 of the noise, the paper's theta
CELL_KL_BITS = 0.913  # the KL from the noise to a uniform cell: log2(CELL_WIDTH / sqrt(2 pi e))
NARROWEST_GRID_SCALE = 2.0  # the least scale on the grid; a narrower prior is nearer to the target than a cell is
