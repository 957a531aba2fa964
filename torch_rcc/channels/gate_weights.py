"""The layouts in which a gate's weights have been stored, and the conversions between them.

A *layout* says which entries a gate has in a ``state_dict``, and by what its parameters are multiplied.
"""

from collections.abc import Mapping
from enum import Enum

import torch
from torch import Tensor

from torch_rcc.errors import RCCError

MOST_LAMBDAS = 12  # a file has one byte for its quality, in twentieths
CURVES = ("spread_curve", "strength_curves")
PARAMETERS = (*CURVES, "offsets", "level", "offset_slopes")
LAYOUT_KEY = "layout_4"  # an empty tensor that marks the current layout, which came with version 4 of the checkpoint


class GateLayout(Enum):
    """The value of each layout is the factor on its curves, and the factor on its other parameters.

    Adam moves a parameter by about its learning rate a step, so a factor is how much faster than the model a gate
    learns. With 30 on its offsets it runs away under rates above 1e-3, and with under 15 on its curves a short
    fine-tuning ends a point worse. Factors differ by powers of two, so that earlier weights convert without rounding
    and still open their files.
    """

    CALIBRATED = (1.0, 1.0)
    VERSION_3 = (30.0, 30.0)
    CURRENT = (15.0, 3.75)

    def factor_on(self, name: str) -> float:
        on_curves, on_others = self.value
        return on_curves if name in CURVES else on_others


def layout_of(stored: Mapping[str, Tensor]) -> GateLayout:
    """Return the layout of one gate's entries. Parameters that come alone are from a live model, and so current."""
    if LAYOUT_KEY in stored or "pass_widths" not in stored:
        return GateLayout.CURRENT
    return GateLayout.VERSION_3 if "log_noises" in stored else GateLayout.CALIBRATED


def in_layout(stored: Mapping[str, Tensor], layout: GateLayout) -> dict[str, Tensor]:
    """Return one gate's entries in another ``layout``, which is not the calibrated one."""
    present, entries = layout_of(stored), dict(stored)
    if present is layout:
        return entries
    if present is GateLayout.CALIBRATED and "offsets" in stored:
        slopes = torch.zeros_like(stored["offsets"])
        entries |= {"offset_slopes": slopes, "first_level": torch.tensor(-1.0), "log_noises": torch.zeros(0)}
    for name in entries.keys() & PARAMETERS:
        single = entries[name].to(torch.promote_types(entries[name].dtype, torch.float32))
        entries[name] = single * (present.factor_on(name) / layout.factor_on(name))
    entries.pop(LAYOUT_KEY, None)
    if layout is GateLayout.CURRENT:
        entries[LAYOUT_KEY] = torch.zeros(0)
    return entries


def entries_under(weights: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """Return the weights whose names start with ``prefix``, without it."""
    return {name.removeprefix(prefix): value for name, value in weights.items() if name.startswith(prefix)}


def with_gates_of_version_3(weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return a model's weights with its gates in the layout of version 3, which is what fingerprints cover."""
    result = {name: value for name, value in weights.items() if not name.endswith(LAYOUT_KEY)}
    for prefix in (name.removesuffix(LAYOUT_KEY) for name in weights if name.endswith(LAYOUT_KEY)):
        entries = in_layout(entries_under(weights, prefix), GateLayout.VERSION_3)
        result.update({prefix + name: value for name, value in entries.items()})
    return result


def checked_log_noises(stored: Tensor) -> list[float]:
    if stored.ndim != 1 or len(stored) == 1 or len(stored) > MOST_LAMBDAS or not stored.abs().le(20).all():
        raise RCCError("the gate in these weights is damaged: it has no noise level for each quality")
    return stored.tolist()
