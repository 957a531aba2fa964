"""The channels that ``calibrate`` puts into a model, and that stored weights bring with them."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torch_rcc.channels.channel import Channel
from torch_rcc.channels.gate import KNOTS, LOG_SCALE_KNOTS
from torch_rcc.channels.gated import GatedChannel
from torch_rcc.channels.uniform import UniformChannel
from torch_rcc.errors import RCCError

_PRIOR_COUNT = 10  # elements' worth of belief that a scale is right as it is
_HYPER_SHARPNESS = 8.0
_EFFORT = 2  # 1% larger than the usual effort, and about as fast as CompressAI's coder


class CalibratedChannel(GatedChannel):
    """A gated channel as ``calibrate`` stores it: fitted to one rate, with its parameters unscaled."""

    parameter_scale = 1.0

    def __init__(self, pass_widths: Sequence[int]) -> None:
        super().__init__(list(pass_widths), effort=_EFFORT)

    def _add_training_state(self) -> None:
        """Add nothing: a calibrated channel has no state for training."""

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
    """A uniform channel that nearly rounds a hyper-latent. Calibration picks it where that beats plain noise."""

    writes_latest_version = True  # as the calibrated channel beside it does; the header is 8 bytes shorter

    def __init__(self) -> None:
        super().__init__("dither", sharpness=_HYPER_SHARPNESS)
        self.fixed_method = True
        self.register_buffer("is_rounded", torch.ones((), dtype=torch.bool))  # so that a state dict shows the class


def channel_for(weights: Mapping[str, Tensor], prefix: str, present: Channel) -> Channel:
    """Return a channel into which the ``weights`` under ``prefix`` load. That is ``present`` if it will do."""
    if prefix + "is_rounded" in weights:
        return present if isinstance(present, RoundedHyperChannel) else RoundedHyperChannel()
    if prefix + "pass_widths" not in weights:
        return present
    widths, offsets = weights[prefix + "pass_widths"].flatten().int().tolist(), weights.get(prefix + "offsets")
    if offsets is None or min(widths, default=0) < 1 or offsets.shape != (2, sum(widths)):
        raise RCCError("the calibration in these weights is damaged: its offsets do not fit its passes")
    is_trained = prefix + "log_noises" in weights or type(present) is GatedChannel
    kind = GatedChannel if is_trained else CalibratedChannel
    return present if type(present) is kind and present.pass_widths.tolist() == widths else kind(widths)  # type: ignore[operator]
