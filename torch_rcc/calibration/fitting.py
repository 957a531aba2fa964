"""Fitting calibrated channels: the fewest bits at the distortion of rounding.

No lambda is needed. The price of distortion is a Lagrange multiplier, which rises while the crops come back worse than
rounding's and falls while they come back better.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_rcc.adapter import ModelAdapter
from torch_rcc.channels import GaussianChannel, configured
from torch_rcc.channels.calibrated import CalibratedChannel, RoundedHyperChannel
from torch_rcc.channels.gated import gated_channels
from torch_rcc.channels.layer import main_channels, replace_layer
from torch_rcc.channels.recording import record_channels
from torch_rcc.errors import RCCError
from torch_rcc.metrics.distortions import distortions
from torch_rcc.plugin.base import ChannelOwner
from torch_rcc.support.generators import OwnGenerator

BATCH = 4
_LEARNING_RATE, _OFFSET_LEARNING_RATE = 0.04, 0.015
_FIRST_PRICE, _PRICE_STEP = 0.8, 0.5  # a share of the rate per nat of distortion; and its change per nat
_EVENNESS = 5.0  # holds each photo near its own quality, so that the mean holds on others
_SMOOTHNESS = 0.02  # ties a knot that few elements reach to its neighbours


def install_channels(adapter: ModelAdapter, crops: Tensor, other_size: Tensor) -> None:
    """Give every plain Gaussian main channel a gate, whose spreads start as those of ``crops``."""
    model = adapter.model
    plain = [channel for channel in main_channels(model) if type(channel) is GaussianChannel]
    runs = (lambda: [adapter.scored(x) for x in crops.split(BATCH)]), (lambda: adapter.scored(other_size))
    for old, (recorder, widths) in zip(plain, record_channels(model, plain, *runs), strict=True):
        channel = CalibratedChannel(widths)
        channel.level.data.fill_(math.log(channel.noise_scale / old.noise_scale))
        if recorder.passes:
            _, *columns = zip(*recorder.passes, strict=True)
            channel.start_from(*(torch.cat([part.flatten() for part in column]) for column in columns))
        replace_layer(model, recorder, channel)


@torch.no_grad()
def choose_hyper_channel(adapter: ModelAdapter, crops: Tensor, metric: str) -> None:
    """Round the hyper-latents if that does better than noise, which depends on how the model was trained."""
    model = adapter.model

    def cost() -> float:
        with configured(model, simulate=True), OwnGenerator(0):
            outputs = [adapter.scored(x) for x in crops.split(BATCH)]
        distortion = distortions(crops, torch.cat([output["x_hat"] for output in outputs]), metric).log().mean()
        return math.log(1 + sum(float(_bits(output)) for output in outputs)) + _FIRST_PRICE * float(distortion)

    owners = [owner for owner in model.modules() if isinstance(owner, ChannelOwner) and owner.channel.fixed_method]
    if owners:
        noisy, channels = cost(), [owner.channel for owner in owners]
        for owner in owners:
            replace_layer(owner, owner.channel, RoundedHyperChannel())
        if not cost() < noisy:
            for owner, channel in zip(owners, channels, strict=True):
                replace_layer(owner, owner.channel, channel)


def _bits(output: Mapping[str, Any]) -> Tensor:
    return -torch.stack([part.float().log2().sum() for part in output["likelihoods"].values()]).sum()


def fit(
    adapter: ModelAdapter, crops: Tensor, targets: Tensor, metric: str, steps: int, advance: Callable[[], object]
) -> None:
    """Fit the gated channels to spend the fewest bits on ``crops`` at ``targets``, their baseline distortions.

    Only the channels' parameters may need gradients. ``advance`` is called after each step.
    """
    channels = gated_channels(adapter.model)
    curves = [curve for channel in channels for curve in (channel.spread_curve, channel.strength_curves)]
    scale = max(channel.layout.factor_on("spread_curve") for channel in channels)
    offset_scale = max(channel.layout.factor_on("offsets") for channel in channels)
    offsets = [parameter for channel in channels for parameter in (channel.offsets, channel.level)]
    groups = [
        {"params": curves, "lr": _LEARNING_RATE / scale},
        {"params": offsets, "lr": _OFFSET_LEARNING_RATE / offset_scale},
    ]
    optimiser = torch.optim.Adam(groups, betas=(0.8, 0.98))
    schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda step: min(1, 2 * (1 - step / steps)))
    starts = [curve.detach().clone() for curve in curves]
    price, mean_bits = _FIRST_PRICE, 0.0
    with configured(adapter.model, simulate=True):
        for step in range(steps):
            chosen = (torch.arange(BATCH) + BATCH * step) % len(crops)
            x, target = crops[chosen], targets[chosen]
            output = adapter.scored(x)
            if not output["x_hat"].requires_grad:
                raise RCCError("cannot calibrate: no gradient gets through the model's decompress")
            bits = _bits(output)
            ratios = distortions(x, output["x_hat"], metric) / target
            mean_bits += (float(bits.detach()) - mean_bits) / min(step + 1, 20)
            loss = bits / max(mean_bits, 1) + price * (ratios * target).mean() / targets.mean()
            loss = loss + _EVENNESS * nn.functional.huber_loss(ratios.log(), torch.zeros_like(ratios), delta=0.2)
            bends = (scale * (curve - start) for curve, start in zip(curves, starts, strict=True))
            loss = loss + _SMOOTHNESS * sum(bend.diff(n=2).square().sum() for bend in bends) / len(channels)
            optimiser.zero_grad()
            loss.backward()
            if nn.utils.clip_grad_norm_([p for group in optimiser.param_groups for p in group["params"]], 2).isfinite():
                optimiser.step()
                price *= math.exp(_PRICE_STEP * float(ratios.detach().log().mean().clamp(-0.2, 0.2)))
            schedule.step()
            advance()
    optimiser.zero_grad()
