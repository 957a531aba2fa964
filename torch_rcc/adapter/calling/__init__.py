"""Calling a user's model: finding out what it takes and returns, and running it without changing it."""

from torch_rcc.adapter.calling.input_search import USUAL_MULTIPLE, first_layer, smallest_input, stated_multiple
from torch_rcc.adapter.calling.inputs import Inputs
from torch_rcc.adapter.calling.methods import compress, decompress, forward, picture_in

__all__ = [
    "USUAL_MULTIPLE",
    "Inputs",
    "compress",
    "decompress",
    "first_layer",
    "forward",
    "picture_in",
    "smallest_input",
    "stated_multiple",
]
