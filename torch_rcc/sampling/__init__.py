"""The algorithms of Theis & Yosri (2022), for one sample of any torch distribution.

This package is written to be read beside the paper. Its symbols have these names here:

    q, p       target, proposal          T_n      arrival_time        N*   index
    Z_n        candidate                 s*       best_score          K*   cells
    S_n        exponentials              N        limit               M    cells_per_axis

Scores are natural logarithms. A distribution with a batch shape counts as one joint distribution.
"""

from torch_rcc.sampling import bounds
from torch_rcc.sampling.code import Code
from torch_rcc.sampling.methods import decode, encode
from torch_rcc.sampling.ratios import derive_w_min

__all__ = ["Code", "bounds", "decode", "derive_w_min", "encode"]
