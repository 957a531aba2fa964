"""What the two entropy models share."""

from typing import Any

from compressai.ops.bound_ops import LowerBoundFunction
from torch import Tensor, nn

from torch_rcc.channels import Channel, GaussianChannel
from torch_rcc.channels.calibrated import CalibratedChannel, RoundedHyperChannel
from torch_rcc.coding.header import ROUNDING_NOISE_SCALE
from torch_rcc.errors import RCCError

SMALLEST_SCALE = 0.01  # CompressAI's 0.11 would charge every dead element a tenth of a bit or more
_TABLES = ("_quantized_cdf", "_offset", "_cdf_length", "scale_table")


def floored(scales: Tensor) -> Tensor:
    return LowerBoundFunction.apply(scales, scales.new_full((), SMALLEST_SCALE))


class ChannelOwner(nn.Module):
    """A CompressAI entropy model that codes through ``channel``. Its state dict is the stock one until calibrated."""

    channel: Channel

    def set_channel(self, channel: Channel | None) -> None:
        if channel is not None and not isinstance(channel, Channel):
            raise RCCError(f"channel must be a GaussianChannel or a UniformChannel, not {channel!r}")
        self.channel = channel or GaussianChannel(ROUNDING_NOISE_SCALE)
        self.channel.train(self.training)

    def replace_channel(self, channel: Channel) -> None:
        """Keep the old channel's place in the model: its device, its seed and its label."""
        channel.seed, channel.label, channel.simulate = self.channel.seed, self.channel.label, self.channel.simulate
        self.set_channel(channel.to(next(self.buffers()).device))

    def _adds_noise(self, training: bool | None) -> bool:
        return self.channel.adds_noise if training is None else training or self.channel.simulate

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any, **kwargs: Any) -> None:
        """Take tables of any size, so that weights load whether or not either side ran ``update()``.

        Calibrated weights bring their channel with them.
        """
        if (widths := state_dict.get(prefix + "channel.pass_widths")) is not None:
            self._make_room_for_calibration(widths, state_dict.get(prefix + "channel.offsets"))
        if prefix + "channel.is_rounded" in state_dict:
            self.replace_channel(RoundedHyperChannel())
        for name in _TABLES:
            if hasattr(self, name) and prefix + name in state_dict:
                setattr(self, name, getattr(self, name).new_empty(state_dict[prefix + name].shape))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _make_room_for_calibration(self, pass_widths: Tensor, offsets: Tensor | None) -> None:
        widths = [int(width) for width in pass_widths.flatten().tolist()]
        if offsets is None or min(widths, default=0) < 1 or offsets.shape != (2, sum(widths)):
            raise RCCError("the calibration in these weights is damaged: its offsets do not fit its passes")
        if not isinstance(self.channel, CalibratedChannel) or self.channel.pass_widths.tolist() != widths:
            self.replace_channel(CalibratedChannel(widths))
