"""The format of ``hybrid``, beyond what it shares with ``orc`` and ``dither``."""

CELL_WIDTH = 7.78125  # in sigmas: cuts off 1e-4 of the noise, the paper's theta
CELL_KL_BITS = 0.913  # from the noise to a uniform cell: log2(CELL_WIDTH / sqrt(2 pi e))
NARROWEST_GRID_SCALE = 2.0  # below this, the prior itself is nearer to the target than a cell is
