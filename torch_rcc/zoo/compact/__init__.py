"""The ``compact`` architecture, of the weights ``compact-v1``."""

from torch_rcc.zoo.compact.model import CompactModel

__all__ = ["CompactModel"]
