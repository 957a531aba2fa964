"""The base class of ``RCCEntropyBottleneck`` and ``RCCGaussianConditional``, and the lower bound on scales."""

from typing import Any

from compressai.ops.bound_ops import LowerBoundFunction
from torch import Tensor, nn

from torch_rcc.channels import Channel, GaussianChannel
from torch_rcc.channels.calibrated import channel_for
from torch_rcc.channels.layer import replace_layer
from torch_rcc.coding.header import ROUNDING_NOISE_SCALE
from torch_rcc.errors import RCCError
from torch_rcc.plugin.adoption import current_name

SMALLEST_SCALE = 0.01  # CompressAI's 0.11 would charge every dead element a tenth of a bit or more
_TABLES = ("_quantized_cdf", "_offset", "_cdf_length", "scale_table")


def floored(scales: Tensor) -> Tensor:
    """Return ``scales`` bounded below by ``SMALLEST_SCALE``, with the gradient of CompressAI's ``LowerBound``."""
    return LowerBoundFunction.apply(scales, scales.new_full((), SMALLEST_SCALE))


class ChannelOwner(nn.Module):
    """A CompressAI entropy model that codes through ``channel``. Only a gate adds to its state dict."""

    channel: Channel

    def set_channel(self, channel: Channel | None) -> None:
        """Code through ``channel``. None gives a Gaussian channel with the noise power of rounding."""
        if channel is not None and not isinstance(channel, Channel):
            raise RCCError(f"channel must be a GaussianChannel or a UniformChannel, not {channel!r}")
        self.channel = channel or GaussianChannel(ROUNDING_NOISE_SCALE)
        self.channel.train(self.training)

    def _adds_noise(self, training: bool | None) -> bool:
        return self.channel.adds_noise if training is None else training or self.channel.simulate

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any, **kwargs: Any) -> None:
        """Load weights with CDF tables of any size, so that it does not matter whether either model ran ``update()``.

        Gated and calibrated weights bring their channel with them.
        """
        if (channel := channel_for(state_dict, prefix + "channel.", self.channel)) is not self.channel:
            replace_layer(self, self.channel, channel)
        for name in [name for name in state_dict if name.startswith(prefix) and current_name(name) != name]:
            state_dict[current_name(name)] = state_dict.pop(name)
        for name in _TABLES:
            if hasattr(self, name) and prefix + name in state_dict:
                setattr(self, name, getattr(self, name).new_empty(state_dict[prefix + name].shape))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
