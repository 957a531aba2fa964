"""The format of ``orc`` and ``hybrid``: their chunks and their tables of candidates, and the grid of ``hybrid``."""

# Candidates.
CANDIDATES_PER_WINDOW = 1024  # consecutive table entries that are read from one random offset
CANDIDATE_TABLE_SIZE = 1 << 16  # quantiles in the table, which fits the second-level cache and reaches 4.3 sigma
INDEX_BITS = 24  # the most bits in a candidate's index

# Chunks, and the elements that are left out of them.
LEAST_EXPECTED_BITS = 2.0**-9  # the least KL that an element counts for; keeps chunks of dead ones to a few thousand
WIDEST_SCALE = 128.0  # the widest prior that is searched; a wider one fills a chunk, and float32 scores lose precision
OUTLIER_WIDENING_BINS = 16  # scale bins, two octaves, by which an outlier's prior is widened, here and in ``trellis``

# The uniform channel.
PRIOR_QUANTILES = 1 << 13  # quantiles of each shape of prior, from which candidates are drawn
UNIFORM_RATE_TERMS = (3.6, 17)  # a and b in the expected bits at scale s: log2(1 + a s + b s**2) / 2

# Posteriors.
FINEST_EXPONENT = -50  # log2 of the least scale; float64 cannot hold noise much finer beside a mean near 1
EXPONENTS = 96  # the number of powers of two that an escaped element can name
STEPS_PER_BIT = 64  # the resolution of the mean KL, which the encoder sends so that both sides cut alike
MOST_MEAN_BITS = 64  # the largest mean KL in a valid string


# The grid of ``hybrid``, in units of the noise.
CELL_WIDTH = 7.78125  # the width of a cell, which cuts off 1e-4 of the noise, the paper's theta
CELL_KL_BITS = 0.913  # the KL from the noise to a uniform cell: log2(CELL_WIDTH / sqrt(2 pi e))
NARROWEST_GRID_SCALE = 2.0  # the least scale on the grid; a narrower prior is nearer to the target than a cell is
