"""Calling a third-party model: finding what it takes and returns, and running it without changing it.

Pickled models name ``Inputs`` here.
"""

from torch_rcc.calling.input_search import USUAL_MULTIPLE, first_layer, smallest_input, stated_multiple
from torch_rcc.calling.inputs import Inputs
from torch_rcc.calling.methods import compress, decompress, forward, strings_in
from torch_rcc.calling.outputs import picture_in
from torch_rcc.errors import ModelRefused

__all__ = [
    "USUAL_MULTIPLE",
    "Inputs",
    "ModelRefused",
    "compress",
    "decompress",
    "first_layer",
    "forward",
    "picture_in",
    "smallest_input",
    "stated_multiple",
    "strings_in",
]
