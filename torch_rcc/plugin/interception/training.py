"""A model's own ``forward``, with ``round(v)`` turned into ``v + noise``."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_rcc.channels import Channel
from torch_rcc.errors import RCCError
from torch_rcc.plugin.interception.call import Call
from torch_rcc.plugin.interception.coding import ROUNDINGS, is_picture
from torch_rcc.plugin.interception.precision import name_of


class ForwardCall(Call):
    """Decides which noise each rounding stands for.

    Attributes:
        priors: The residuals and the scales of every call of a conditional.
        layer_calls: Of any entropy model.
    """

    def __init__(self, main_channel: Channel) -> None:
        self.priors: list[tuple[Tensor, Tensor]] = []
        self.layer_calls = 0
        self._main_channel = main_channel
        self._drawn: dict[tuple[int, torch.Size], tuple[Tensor, Tensor]] = {}
        self._bottleneck: tuple[Channel, Tensor] | None = None
        self._medians: tuple[Channel, int] | None = None

    def fresh_noise(self, channel: Channel, like: Tensor) -> Tensor:
        return channel.add_noise(torch.zeros_like(like))

    def noise_for(self, channel: Channel, residuals: Tensor) -> Tensor:
        """An element that is rounded again, as context and then for the decoder, keeps its one draw."""
        key, residuals = (id(channel), residuals.shape), residuals.detach()
        noise = self.fresh_noise(channel, residuals)
        if key in self._drawn:
            earlier, earlier_noise = self._drawn[key]
            noise = torch.where((residuals - earlier).abs() <= 1e-5 * residuals.abs(), earlier_noise, noise)
        self._drawn[key] = residuals.clone(), noise
        return noise

    def note_medians(self, channel: Channel, channels: int) -> None:
        self._medians = channel, channels

    def note_bottleneck(self, channel: Channel, x: Tensor) -> None:
        self._bottleneck, self.layer_calls = (channel, x.detach()), self.layer_calls + 1

    def note_conditional(self, channel: Channel, residuals: Tensor, scales: Tensor) -> None:
        self._main_channel, self._bottleneck, self._medians = channel, None, None
        self.priors.append((residuals, scales))
        self.layer_calls += 1

    def rounded(self, x: Tensor) -> Tensor:
        """Exact zeros stay zero: models mask half of a checkerboard with them."""
        return x.detach() + self.noise_for(self._channel_of(x), x) * (x != 0)

    def _channel_of(self, x: Tensor) -> Channel:
        """A bottleneck's latent is known by its shape, or by the medians that were fetched to round it about."""
        medians, self._medians = self._medians, None
        if self._bottleneck is not None and self._bottleneck[1].shape == x.shape:
            shifts = (self._bottleneck[1] - x.detach()).transpose(0, 1).flatten(1)
            if torch.allclose(shifts, shifts[:, :1], atol=0.05):
                return self._bottleneck[0]
        return medians[0] if medians is not None and x.shape[1:2] == (medians[1],) else self._main_channel


class ForwardMode(TorchFunctionMode):
    def __init__(self, call: ForwardCall, picture: torch.Size) -> None:
        super().__init__()
        self._call, self._picture = call, picture

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = name_of(function), kwargs or {}
        if self._call.is_aside:
            return function(*args, **kwargs)
        if name in ROUNDINGS and args and args[0].is_floating_point() and not is_picture(args[0], self._picture):
            with self._call.aside():
                sample = self._call.rounded(args[0])
            return args[0].copy_(sample) if name.endswith("_") else sample
        if name == "uniform_" and (*args[1:], *kwargs.values()) == (-0.5, 0.5):
            raise RCCError("its forward adds uniform noise of its own, which is not the channel's")
        return function(*args, **kwargs)
