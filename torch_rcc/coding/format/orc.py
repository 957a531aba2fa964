"""The format of ``orc``: its chunks and its tables of candidates, for every kind of channel."""

CANDIDATES_PER_WINDOW = 1024
CANDIDATE_TABLE_SIZE = 1 << 16  # fits the second-level cache, and reaches 4.3 sigma
INDEX_BITS = 24

LEAST_EXPECTED_BITS = 2.0**-9  # keeps chunks of dead elements to a few thousand

WIDEST_SCALE = 128.0  # past this an element fills a chunk alone, and float32 scores lose their precision

PRIOR_QUANTILES = 1 << 13

FINEST_EXPONENT = -50  # float64 cannot hold noise much finer than this beside a mean near 1
EXPONENTS = 96
STEPS_PER_BIT = 64  # of the mean KL, which the encoder sends so that both sides cut alike
MOST_MEAN_BITS = 64
