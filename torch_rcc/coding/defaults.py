"""The default choices, and a one-time warning that they write larger files. Released defaults cannot change."""

import logging
from functools import cache
from typing import Any


class Default(str):
    """A string that marks a choice as a default, not the user's. It equals the plain string."""


HYBRID: Any = Default("hybrid")
ORC: Any = Default("orc")
GAUSSIAN: Any = Default("gaussian")

_ADVICE = {
    "conversion": (
        "the defaults for a converted model are the plain Gaussian channel and hybrid coding, whose files are usually "
        'larger than rounding\'s. For smaller files, train through the "gated" channel, as in convert(model, "gated") '
        'or channel = "gated" in a recipe, or calibrate a trained model'
    ),
    "method": (
        "the default coding methods, hybrid and orc, are the paper's: their samples are more faithful, and their "
        'strings larger. For the smallest, choose the method "trellis", '
        'and for a codec the "gated" channel or calibration'
    ),
}


@cache
def advise(topic: str) -> None:
    """Log the advice on ``"conversion"`` or on the ``"method"``, the first time that it applies in this process."""
    logging.getLogger("torch_rcc").warning("torch_rcc: %s. Naming your choice silences this.", _ADVICE[topic])
