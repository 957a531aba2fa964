"""The format of the range coder that strings of version 3 use, and of its adaptive models."""

from enum import IntEnum

import numpy as np

WINDOW_BYTES = 7  # the coder works on this many bytes of the string at a time
CHECKSUM_BITS = 24


class Model(IntEnum):
    """The adaptive models. Each learns, over a whole string, how large the numbers of one kind are."""

    PACKET_END = 0
    POSITIONS = 1
    GAP = 2
    SHIFTED = 3
    SHIFT = 4
    CORRECTIONS = 5
    ATTEMPT = 6
    OUTLIERS = 7
    LENGTH = 8
    FAR_CELL = 9
    CLASSES = 10
    CLASS_CODING = 11
    WIDTH = 12
    SPLIT = 13


# A model is a row of flags, each with counts of its own. The first says that a number is not 0, and the last is a sign.
FLAGS_PER_MODEL = 16
FIRST_SIXTEENTHS = np.array([1, 1, 12, 2, 4, 1, 1, 2, 10, 15, 2, 8, 14, 8])  # the first flag's chance at first
MOST_COUNTED = 256  # a flag's counts are halved when their sum reaches this
LONGEST_NUMBER_BITS = 47
