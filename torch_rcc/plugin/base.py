"""What the two entropy models share."""

from typing import Any

from torch import Tensor, nn

from torch_rcc.channels import Channel, GaussianChannel
from torch_rcc.coding.header import ROUNDING_NOISE_SCALE
from torch_rcc.errors import RCCError

SMALLEST_SCALE = 0.01  # CompressAI's 0.11 would charge every dead element a tenth of a bit or more
_TABLES = ("_quantized_cdf", "_offset", "_cdf_length", "scale_table")


class ChannelOwner(nn.Module):
    """A CompressAI entropy model that codes through ``channel``. Its state dict is the stock one."""

    channel: Channel

    def set_channel(self, channel: Channel | None) -> None:
        if channel is not None and not isinstance(channel, Channel):
            raise RCCError(f"channel must be a GaussianChannel or a UniformChannel, not {channel!r}")
        self.channel = channel or GaussianChannel(ROUNDING_NOISE_SCALE)
        self.channel.train(self.training)

    def _adds_noise(self, training: bool | None) -> bool:
        return self.channel.adds_noise if training is None else training or self.channel.simulate

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any, **kwargs: Any) -> None:
        """Take tables of any size, so that weights load whether or not either side ran ``update()``."""
        for name in _TABLES:
            if hasattr(self, name) and prefix + name in state_dict:
                setattr(self, name, getattr(self, name).new_empty(state_dict[prefix + name].shape))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
