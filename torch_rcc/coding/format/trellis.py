"""The format of ``trellis``: of a pass and its corrections, of the cell trellis, of the codebook, and of posteriors."""

from enum import IntEnum

import numpy as np

from torch_rcc.coding.arithmetic.priors import BIN_COUNT, BIN_SCALES
from torch_rcc.coding.settings import Settings

FEWEST_ELEMENTS = 64  # below this a pass goes by dither
FIRST_STRONG_BINS = np.searchsorted(BIN_SCALES, [0.5, 0.75, 1.25, 3.0])  # the first strong scale bin
OUTLIER_BIN = int(np.searchsorted(BIN_SCALES, 4.0))
MOST_ATTEMPTS = 8
FALLBACK = Settings("hybrid", chunk_bits=6, extra_bits=7)

SHORT_PART = Settings("hybrid", chunk_bits=6, extra_bits=9)  # with little to send it can afford to be


class WeakCoding(IntEnum):
    TRELLIS = 0
    CHUNKS = 1
    UNSENT = 2
    CHUNKS_FROM_A_BIN = 3  # and unsent below it


# Below a scale of 1/8 the prior of z counts as standard normal, which costs under 1% and halves the search's time.
FAINT_SCALE = 1 / 8
FAINT_BINS = int(np.searchsorted(BIN_SCALES, FAINT_SCALE))
SIGMAS = np.where(np.arange(len(BIN_SCALES)) < FAINT_BINS, 1.0, np.sqrt(1 + BIN_SCALES * BIN_SCALES))
WEIGHT_UNIT = 1 << 16  # per nat

MOST_REPAIRS, MOST_SMALL_SHIFTS = 4, 3
BINS_PER_SHIFT = 2  # scale bins, in a shift and between labels
SHIFT_BITS, LEAST_SHIFT = 8, -96


class CorrectionKind(IntEnum):
    OCTAVES = 0  # a shift for each octave of scales
    SHIFTS = 1  # a shift for each part, as a label about ``_UNSHIFTED``
    SCALES = 2  # a label for each part: 0 keeps its scales, and the others name one


STATE_BITS = {1: 8, 2: 9, 3: 11, 4: 12, 5: 14}  # of the cell trellis, by effort; part of the format
CODEBOOK_STATE_BITS = {1: 8, 2: 9, 3: 10, 4: 11, 5: 13}  # its floats take longer; a string may ask for one more

RANKS = 1 << 13  # quantiles per shape
POINT_UNIT = 1 << 15  # points are 16-bit fractions of half a cell
SLACK_CODE_BITS = 7
CODE_OF_NO_SLACK, SLACK_CODES_PER_NAT = 48, 256
NOISE_ENTROPY_NATS = 1.4189385332046727  # of a standard normal
NARROWEST_CELL_BIN = int(np.searchsorted(BIN_SCALES, 2.0**-5))  # narrower priors are all coded as this one
EVEN_SCALE = 32.0  # from here up, the centre cell is like any other
CENTRE_SHAPES, CENTRE_STEP = 48, 1 / 8  # truncated normals, by t in units of the prior's scale
STEEPEST, SLOPE_STEP = 16, 1 / 8  # exponentials exp(slope * x), for x from -1 to 1
TAIL_DEGREES = 8.0  # slopes follow a Student's t, so that the cells of far outliers are flat

ELEMENTS_PER_RUN = 16  # consecutive elements that go to one block, so that it reads whole cache lines

LEAST_PER_CELL_BLOCK = 1024  # at the least, in a valid string

BAND_EDGES = np.concatenate([[0], np.searchsorted(BIN_SCALES, [0.25, 0.75, 2.5]), [BIN_COUNT]])
SPREAD_BITS, STRETCH_BITS = 3, 4
SPREAD_STEP, STRETCH_STEP = 0.12, 0.06  # in the log of the scale
UNSTRETCHED = 9
MIXTURE_NODES = np.arange(-2.0, 4.0)  # the mixture's log scales, in spreads
MIXTURE_WEIGHTS = np.array([0.054, 0.243, 0.4, 0.243, 0.054, 0.006])  # about normal
LARGEST_SYMBOL = 8 * 34  # cells up to 2**36

CODEBOOK_SIZE = 1 << 12  # fits the first-slack code cache, and reaches 3.7 sigma

MOST_STEPS_PER_ELEMENT = 16  # in a valid string
LEAST_PER_CODEBOOK_BLOCK = 256  # at the least, in a valid string

WIDTH_BITS, WIDEST_CELL = 9, 3.0  # in scales of the prior; any wider and the dithers are far from uniform
FEWEST_POSTERIOR_ELEMENTS = 48  # of a posterior that is not sent by orc
POSTERIOR_CHUNKS = Settings("orc")


class ClassCoding(IntEnum):
    NORMALS = 0
    DITHERS = 1
    CHUNKS = 2
    UNSENT = 3


UNSHIFTED_LABEL = 128  # the label that adds nothing
