"""The channels that ``calibrate`` puts into a model, and that stored weights bring with them."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torch_rcc.channels.channel import Channel
from torch_rcc.channels.gate import KNOTS, LOG_SCALE_KNOTS
from torch_rcc.channels.gate_weights import GateLayout, entries_under, layout_of
from torch_rcc.channels.gated import GatedChannel
from torch_rcc.channels.uniform import UniformChannel
from torch_rcc.errors import RCCError

_PRIOR_COUNT = 10  # elements' worth of belief that a scale is right as it is
_HYPER_SHARPNESS = 8.0
_EFFORT = 2  # 1% larger than the usual effort, and about as fast as CompressAI's coder


class CalibratedChannel(GatedChannel):
    """A gated channel as ``calibrate`` stores it: fitted to one rate, with its parameters unscaled."""

    layout = GateLayout.CALIBRATED

    def __init__(self, pass_widths: Sequence[int]) -> None:
        super().__init__(list(pass_widths), effort=_EFFORT)
        self.offset_slopes = None

    def for_training(self) -> GatedChannel:
        """Return the same gate as a ``GatedChannel``, which learns faster and can learn several rates."""
        gate = GatedChannel(self.pass_widths).to(self.level)
        gate.load_state_dict(self.state_dict())
        gate.quality = self.quality
        return gate

    @torch.no_grad()
    def start_from(self, residuals: Tensor, scales: Tensor) -> None:
        """Set the spread at each scale to that of these elements. Below 0.11, a trained scale says little."""
        first, spacing = LOG_SCALE_KNOTS
        scales = scales.clamp_min(math.exp(first))
        knots = ((scales.log() - first) / spacing).round().clamp_max(KNOTS - 1).long()
        counts, ratios = (
            torch.bincount(knots, weights, KNOTS) + _PRIOR_COUNT for weights in (None, (residuals / scales).square())
        )
        self.spread_curve.copy_((ratios / counts).log()[None] / 2)


class RoundedHyperChannel(UniformChannel):
    """The uniform channel that calibration has chosen for a hyper-latent. It nearly rounds, if ``is_rounded``."""

    writes_latest_version = True  # as the calibrated channel beside it does; the header is 8 bytes shorter

    def __init__(self, is_rounded: bool = True) -> None:
        super().__init__("dither", sharpness=_HYPER_SHARPNESS if is_rounded else 0.0)
        self.fixed_method = True
        self.register_buffer("is_rounded", torch.tensor(is_rounded))  # so that a state dict shows the class


def channel_for(weights: Mapping[str, Tensor], prefix: str, present: Channel) -> Channel:
    """Return a channel into which the ``weights`` under ``prefix`` load. That is ``present`` if it will do."""
    stored = entries_under(weights, prefix)
    if "is_rounded" in stored:
        wanted = RoundedHyperChannel(bool(stored["is_rounded"].all()))
        return present if isinstance(present, RoundedHyperChannel) and present.sharpness == wanted.sharpness else wanted
    if "pass_widths" not in stored:
        return present
    widths, offsets = stored["pass_widths"].flatten().int().tolist(), stored.get("offsets")
    if offsets is None and isinstance(present, GatedChannel) and present.pass_widths == widths:
        return present  # these are only some of its weights
    if offsets is None or min(widths, default=0) < 1 or offsets.shape != (2, sum(widths)):
        raise RCCError("the calibration in these weights is damaged: its offsets do not fit its passes")
    is_calibrated = layout_of(stored) is GateLayout.CALIBRATED and type(present) is not GatedChannel
    kind = CalibratedChannel if is_calibrated else GatedChannel
    return present if type(present) is kind and present.pass_widths == widths else kind(widths)
