"""The format of ``trellis``: of a pass and its corrections, of the cell trellis, of the codebook, and of posteriors."""

from enum import IntEnum

import numpy as np

from torch_rcc.coding.arithmetic.priors import BIN_COUNT, BIN_SCALES
from torch_rcc.coding.settings import Settings

# A pass of the Gaussian channel.
FEWEST_ELEMENTS = 64  # a pass with fewer elements is coded by dither
# The thresholds between weak and strong elements. A string holds an index into them.
FIRST_STRONG_BINS = np.searchsorted(BIN_SCALES, [0.5, 0.75, 1.25, 3.0])
OUTLIER_BIN = int(np.searchsorted(BIN_SCALES, 4.0))  # the least scale bin of an outlier, once widened
MOST_ATTEMPTS = 8  # tries at a sample that passes the encoder's check
FALLBACK = Settings("hybrid", chunk_bits=6, extra_bits=7)  # the settings of every attempt after the first
SHORT_PART = Settings("hybrid", chunk_bits=6, extra_bits=9)  # for too few bits for a path, so a long search is cheap


class WeakCoding(IntEnum):
    """The code that says how the weak elements of a pass are sent."""

    TRELLIS = 0
    CHUNKS = 1
    UNSENT = 2
    CHUNKS_FROM_A_BIN = 3  # by chunks from a named scale bin up, and unsent below it


# Weak elements.
# Below a scale of 1/8 the prior of z counts as standard normal, which costs under 1% and halves the search's time.
FAINT_SCALE = 1 / 8
FAINT_BINS = int(np.searchsorted(BIN_SCALES, FAINT_SCALE))  # the number of scale bins below that
SIGMAS = np.where(np.arange(len(BIN_SCALES)) < FAINT_BINS, 1.0, np.sqrt(1 + BIN_SCALES * BIN_SCALES))  # of z, by bin
WEIGHT_UNIT = 1 << 16  # an element's weight in the codebook, for each nat of its mean KL

# Corrections of the prior.
MOST_REPAIRS, MOST_SMALL_SHIFTS = 4, 3  # the most large corrections, and the most small ones after them
BINS_PER_SHIFT = 2  # scale bins in one step of an octave's shift, and between the scales that labels name
SHIFT_BITS, LEAST_SHIFT = 8, -96  # the size of the field for an octave's shift, and the shift that 0 stands for
UNSHIFTED_LABEL = 128  # the label of a part that is not shifted


class CorrectionKind(IntEnum):
    """The code that says how a correction changes the scale bins."""

    OCTAVES = 0  # a shift for each octave of scales
    SHIFTS = 1  # a shift for each part: its label less ``UNSHIFTED_LABEL``
    SCALES = 2  # a label for each part: 0 keeps its scales, and the others name one


# Log2 of the number of states, by effort. The codebook's search is slower, so it gets fewer; a string may double them.
STATE_BITS = {1: 8, 2: 9, 3: 11, 4: 12, 5: 14}  # of the cell trellis
CODEBOOK_STATE_BITS = {1: 8, 2: 9, 3: 10, 4: 11, 5: 13}

# The cell trellis: its cells and points.
RANKS = 1 << 13  # quantiles per shape
POINT_UNIT = 1 << 15  # points are 16-bit fractions of half a cell
SLACK_CODE_BITS = 7  # the size of the field for the slack code
CODE_OF_NO_SLACK, SLACK_CODES_PER_NAT = 48, 256  # the slack in nats is (code - 48) / 256
NOISE_ENTROPY_NATS = 1.4189385332046727  # the differential entropy of a standard normal
# The least scale bin whose centre cell is fitted. Version 1 codes all narrower priors as this one.
NARROWEST_CELL_BIN = int(np.searchsorted(BIN_SCALES, 2.0**-5))
EVEN_SCALE = 32.0  # the scale from which the centre cell is as wide as any other
BISECTIONS, FIRST_BISECTION_STEP = 12, 2.0  # the search for the centre cell's half-width t
LEAST_ENTROPY_TAIL = 1e-12  # the tail mass at which that search stops summing the cells' entropy
CENTRE_SHAPES, CENTRE_STEP = 48, 1 / 8  # the centre cell's truncated normals, by t in units of the prior's scale
STEEPEST, SLOPE_STEP = 16, 1 / 8  # the other cells' exponentials exp(slope * x), for x from -1 to 1
TAIL_DEGREES = 8.0  # of the Student's t that the slopes follow, so that the cells of far outliers are flat

# The cell trellis: its blocks.
ELEMENTS_PER_RUN = 16  # consecutive elements that go to one block, so that it reads whole cache lines
LEAST_PER_CELL_BLOCK = 1024  # the fewest elements for each block after the first, in a valid string

# The cell trellis: the scale mixtures under which cells are entropy-coded, one for each band of scale bins.
BAND_EDGES = np.concatenate([[0], np.searchsorted(BIN_SCALES, [0.25, 0.75, 2.5]), [BIN_COUNT]])
SPREAD_BITS, STRETCH_BITS = 3, 4  # the sizes of the fields for a mixture's spread of scales and its common factor
SPREAD_STEP, STRETCH_STEP = 0.12, 0.06  # one step of each, in the log of the scale
UNSTRETCHED = 9  # the stretch that stands for a factor of 1
MIXTURE_NODES = np.arange(-2.0, 4.0)  # the components' log scales, in spreads
MIXTURE_WEIGHTS = np.array([0.054, 0.243, 0.4, 0.243, 0.054, 0.006])  # the components' weights, about normal
LEAST_MIXTURE_TAIL = 1e-9  # the tail mass at which a component is cut off
LEAST_SYMBOL_WEIGHT = 2.0**-40  # the weight that is added to every symbol's
LARGEST_SYMBOL = 8 * 34  # the bound on the alphabet, which covers cells up to 2**36

# The codebook trellis.
CODEBOOK_SIZE = 1 << 12  # quantiles in the table, which fits the first-level cache and reaches 3.7 sigma
MOST_STEPS_PER_ELEMENT = 16  # the bound on the paths' length, in a valid string
LEAST_PER_CODEBOOK_BLOCK = 256  # the fewest elements for each block after the first, in a valid string

# Posteriors.
WIDTH_BITS = 9  # the size of the field that names the cells' width
WIDEST_CELL = 3.0  # the greatest width, in scales of the prior; any wider and the dithers are far from uniform
NARROWING_DIVISOR = 14  # cells are coded under a prior of variance 1 - width**2 / 14
FEWEST_POSTERIOR_ELEMENTS = 48  # a posterior with fewer elements is coded by orc
POSTERIOR_CHUNKS = Settings("orc")  # the settings for the elements that no path takes


class ClassCoding(IntEnum):
    """The code that says how one class of a posterior's elements is sent."""

    NORMALS = 0
    DITHERS = 1
    CHUNKS = 2
    UNSENT = 3
