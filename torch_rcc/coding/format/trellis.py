"""The format of ``trellis``: of a pass and its corrections, of a path, of its cells and codebook, and of posteriors."""

from enum import IntEnum

import numpy as np

from torch_rcc.coding.arithmetic.priors import BIN_COUNT, BIN_SCALES, BINS_PER_OCTAVE
from torch_rcc.coding.settings import Settings

# A pass of the Gaussian channel.
# The noise of a very short path is not normal, and dither is then hardly larger. It takes a pass with fewer elements,
# and the strong elements of a pass whose path is expected to have fewer stages.
FEWEST_STAGES = 16
# Elements from one of these scale bins up go by cells. Between the two, cells do better only on heavy tails.
FIRST_STRONG_BINS = tuple(np.searchsorted(BIN_SCALES, [1.25, 0.75]).tolist())
FIRST_CELL_BIN = min(FIRST_STRONG_BINS)
OUTLIER_BIN = int(np.searchsorted(BIN_SCALES, 4.0))  # the least scale bin of an outlier, once widened
FALLBACK = Settings("hybrid", chunk_bits=6, extra_bits=7)


class Attempt(IntEnum):
    """The code that says how a pass is sent. The encoder takes the first whose sample passes its check."""

    PATH = 0
    HYBRID = 1
    DITHER = 2


# Weak elements.
# Below a scale of 1/8 the prior of z counts as standard normal, which costs under 1% and halves the search's time.
FAINT_SCALE = 1 / 8
FAINT_BINS = int(np.searchsorted(BIN_SCALES, FAINT_SCALE))  # the number of scale bins below that
SIGMAS = np.where(np.arange(len(BIN_SCALES)) < FAINT_BINS, 1.0, np.sqrt(1 + BIN_SCALES * BIN_SCALES))  # of z, by bin
WEIGHT_UNIT = 1 << 16  # an element's weight in the codebook, for each nat of its mean KL

# Shifts and corrections of the prior.
OCTAVES = -(-BIN_COUNT // BINS_PER_OCTAVE)
BINS_PER_SHIFT = 2  # scale bins in one step of an octave's shift, and between the scales that labels name
LARGEST_SHIFT = BIN_COUNT  # the bound on one change of a shift, in a valid string
MOST_CORRECTIONS = 7
UNSHIFTED_LABEL = 128  # the label of a part that is not shifted


class CorrectionKind(IntEnum):
    """The code that says how a correction changes the scale bins."""

    SHIFTS = 0  # a shift for each part: its label less ``UNSHIFTED_LABEL``
    SCALES = 1  # a label for each part: 0 keeps its scales, and the others name one


# A path.
STATE_BITS = {1: 8, 2: 9, 3: 11, 4: 12, 5: 14}  # log2 of the number of states, by effort
STAGES_PER_BLOCK = 1 << 14  # at most: it bounds the search's memory, and each block costs a starting state
MOST_STEPS_PER_ELEMENT, SPARE_RAW_BITS = 16, 64  # the bound on a path's raw bits, in a valid string
# The raw bits that a path is expected to have: for its ends, for each nat of weak elements, and for each cell.
END_BITS, BITS_PER_NAT, BITS_PER_CELL = 3.0, 1.5, 0.125
BITS_PER_NORMAL, BITS_PER_DITHER = 1.0, 2.375  # the same for each element of a posterior
LENGTH_DECAY = 0.75  # the weight that earlier paths keep in the prediction of the next one's length

# Cells and their points.
CELL_SLACK_NATS = -1 / 64  # the cells offer less choice than a sample needs, and raw bits make up the rest
RANKS = 1 << 13  # quantiles per shape
POINT_UNIT = 1 << 15  # points are 16-bit fractions of half a cell
NOISE_ENTROPY_NATS = 1.4189385332046727  # the differential entropy of a standard normal
# The least scale bin whose centre cell is fitted. Version 1 codes all narrower priors as this one.
NARROWEST_CELL_BIN = int(np.searchsorted(BIN_SCALES, 2.0**-5))
EVEN_SCALE = 32.0  # the scale from which the centre cell is as wide as any other
BISECTIONS, FIRST_BISECTION_STEP = 12, 2.0  # the search for the centre cell's half-width t
LEAST_ENTROPY_TAIL = 1e-12  # the tail mass at which that search stops summing the cells' entropy
CENTRE_SHAPES, CENTRE_STEP = 48, 1 / 8  # the centre cell's truncated normals, by t in units of the prior's scale
STEEPEST, SLOPE_STEP = 16, 1 / 8  # the other cells' exponentials exp(slope * x), for x from -1 to 1
TAIL_DEGREES = 8.0  # of the Student's t that the slopes follow, so that the cells of far outliers are flat

# The scale mixtures under which cells are entropy-coded. Each band of scale bins follows the one that has fitted best.
FIRST_EVEN_BIN = int(np.searchsorted(BIN_SCALES, EVEN_SCALE))  # wider priors use the tables of the octave below it
BAND_EDGES = np.searchsorted(BIN_SCALES, [1.5, 4.0, 12.0])
# The spread of the components' log scales, and the log of their common factor.
MIXTURES = [(0.15 * (number // 13), 0.08 * (number % 13 - 7)) for number in range(64)]
USUAL_MIXTURE = 20
MIXTURE_NODES = np.arange(-2.0, 4.0)  # the components' log scales, in spreads
MIXTURE_WEIGHTS = np.array([0.054, 0.243, 0.4, 0.243, 0.054, 0.006])  # the components' weights, about normal
LEAST_MIXTURE_TAIL = 1e-9  # the tail mass at which a component is cut off
FAR_SYMBOL = 47  # the last symbol, which says that a number follows
LARGEST_DISTANCE = 1 << 36
LEAST_SYMBOL_WEIGHT = 2.0**-19
SCORE_UNIT = 1024  # for each nat that a mixture would have spent
CELLS_PER_CHOICE, FORGETTING_SHIFT = 16, 6  # after so many cells a band chooses again, and its scores fall by 2**-shift
USUAL_MIXTURE_LEAD = 2 * SCORE_UNIT

# The codebook.
CODEBOOK_SIZE = 1 << 12  # quantiles in the table, which fits the first-level cache and reaches 3.7 sigma

# Posteriors.
WIDTH_NUMBERS, USUAL_WIDTH_NUMBER = 512, 4  # the widths that cells may have, and where a string's first is counted from
WIDEST_CELL = 3.0  # the greatest width, in scales of the prior; any wider and the dithers are far from uniform
NARROWING_DIVISOR = 14  # cells are coded under a prior of variance 1 - width**2 / 14
POSTERIOR_CHUNKS = Settings("orc")  # the settings for the elements that no path takes
REMEMBERED_CLASSES = 4  # later classes share the last one's memory of lengths and widths


class ClassCoding(IntEnum):
    """The code that says how one class of a posterior's elements is sent."""

    NORMALS = 0
    DITHERS = 1
    CHUNKS = 2
