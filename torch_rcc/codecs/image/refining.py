"""Improving one tile's latents by gradient descent on its bits and distortion, under the channel's own noise.

No lambda is needed: the loss is ``log(bits) + weight * log(distortion)``, and the weight is steered so that the
distortion ends a little below where it began. Most of the gain then goes to the size.

The model's code is not changed. An *offset* is added to what each of its analysis steps returns.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from statistics import fmean
from typing import Any

import torch
from torch import Tensor, nn

from torch_rcc.adapter import ModelAdapter
from torch_rcc.channels.layer import main_channels
from torch_rcc.codecs.image.tile_coder import TileCoder
from torch_rcc.coding.header import ROUNDING_NOISE_SCALE
from torch_rcc.metrics.distortions import distortions
from torch_rcc.metrics.table import LOSSES
from torch_rcc.pictures.picture import Pixels
from torch_rcc.support.half_precision import fastest_precision
from torch_rcc.support.torch_internals import import_compiler

Offsets = dict[str, Tensor]  # by the name of the step
Change = Callable[..., Tensor]  # takes the step's name, its method and that method's arguments


@contextmanager
def changing(model: nn.Module, steps: list[str], change: Change) -> Iterator[None]:
    """Pass every call of ``steps`` through ``change``, on this model alone."""
    with ExitStack() as stack:
        for step in steps:
            path, _, name = step.rpartition(".")
            owner = model.get_submodule(path)
            own, method = vars(owner), getattr(owner, name)
            stack.callback(partial(own.__setitem__, name, method) if name in own else partial(own.pop, name))
            own[name] = partial(change, step, method)
        yield


def moved(model: nn.Module, offsets: Offsets) -> Any:
    """Return a context in which ``model`` codes its latents plus ``offsets``."""

    def change(step: str, method: Callable[..., Tensor], *arguments: Any, **named: Any) -> Tensor:
        latents = method(*arguments, **named)
        return latents + offsets[step].to(latents)

    return changing(model, list(offsets), change)


# Chosen on photos that were held out of the shipped models' training.
_LEARNING_RATES = (0.2, 0.1)  # of the latent and of the hyper-latent, in units of the noise, for 100 steps
_RATE_POWER = 0.4  # a shorter descent takes longer steps
_BETAS = (0.6, 0.99)
_FIRST_WEIGHT, _PROPORTIONAL, _INTEGRAL, _LARGEST_EXCESS = 0.8, 4.0, 1.0, 0.15
_SHARE_FOR_QUALITY = 0.2  # of the fall in log(bits), which log(distortion) is to fall too: a margin for luck
_FIRST_DRAWS = 2


class Descent:
    """Holds one tile's ``offsets``, and computes its losses with those added to its latents."""

    def __init__(self, adapter: ModelAdapter, coder: TileCoder, pixels: Pixels, quality: float, is_grey: bool) -> None:
        self.adapter, self._running, self._quality, self._is_grey = adapter, coder.running, quality, is_grey
        self._x, self._size = coder.padded(pixels), pixels.shape[:2]
        self._steps, self._latent = adapter.analysis_steps(), None
        self._precision = fastest_precision(self._x.device) if adapter.tolerates_half else torch.float32
        self.offsets: Offsets = {}

    def _move(self, step: str, method: Callable[..., Any], *arguments: Any, **named: Any) -> Tensor:
        if step != self._steps[0]:
            latents = method(*arguments, **named)
        else:
            if self._latent is None:  # it is the same at every step
                with torch.no_grad(), torch.autocast(self._x.device.type, enabled=False):
                    self._latent = method(*arguments, **named)
            latents = self._latent
        if not isinstance(latents, Tensor) or self.offsets.get(step, latents).shape != latents.shape:
            raise self.adapter.cannot_refine(f"its {step} does not return one tensor of latents")
        if step not in self.offsets:
            self.offsets[step] = torch.zeros_like(latents, dtype=torch.float32, requires_grad=True)
        return latents + self.offsets[step]

    def losses(self) -> Tensor:
        """Return the logs of the bits and of the distortion, under one draw of the noise."""
        half = torch.autocast(self._x.device.type, self._precision, enabled=self._precision != torch.float32)
        with half, changing(self._running.model, self._steps, self._move):
            output = self._running.scored(self._x, self._quality)
        bits = -torch.stack([part.float().log2().sum() for part in output["likelihoods"].values()]).sum()
        x, x_hat = (each[..., : self._size[0], : self._size[1]] for each in (self._x, output["x_hat"].float()))
        x_hat = x_hat.clamp(0, 1)
        if self._is_grey:  # as the decoder averages the colours
            colours = x_hat[:, :3]
            x_hat = torch.cat([colours.mean(1, keepdim=True).expand_as(colours), x_hat[:, 3:]], 1)
        return torch.stack([bits + 1, distortions(x, x_hat, self.adapter.metric())[0]]).log()


def refine(descent: Descent, steps: int, tick: Callable[[], object]) -> Offsets:
    """Return offsets for a tile's latents. The model's channels must be set to simulate."""
    import_compiler()
    adapter = descent.adapter
    with torch.no_grad():
        start = [fmean(each) for each in zip(*(descent.losses().tolist() for _ in range(_FIRST_DRAWS)), strict=True)]
    offsets, integral = list(descent.offsets.values()), 0.0
    unit = getattr(main_channels(adapter.model)[0], "noise_scale", ROUNDING_NOISE_SCALE)
    if isinstance(metric := adapter.metric(), str):
        unit *= LOSSES[metric].refining_rate
    peaks = [
        _LEARNING_RATES[number > 0] * unit * (100 / max(steps, 10)) ** _RATE_POWER for number in range(len(offsets))
    ]
    optimiser = torch.optim.Adam([{"params": [each]} for each in offsets], betas=_BETAS, eps=1e-12, foreach=False)
    for step in range(steps):
        with torch.enable_grad():
            losses = descent.losses()
            if not offsets or not losses.requires_grad:
                raise adapter.cannot_refine("its loss has no gradient in its latents")
            bits_change, change = (now - first for now, first in zip(losses.tolist(), start, strict=True))
            excess = min(max(change - _SHARE_FOR_QUALITY * min(bits_change, 0), -_LARGEST_EXCESS), _LARGEST_EXCESS)
            integral += _INTEGRAL * excess
            weight = _FIRST_WEIGHT * math.exp(min(max(integral + _PROPORTIONAL * excess, -5), 5))
            gradients = torch.autograd.grad(losses[0] + weight * losses[1], offsets, materialize_grads=True)
        for each, gradient, group, peak in zip(offsets, gradients, optimiser.param_groups, peaks, strict=True):
            each.grad, group["lr"] = gradient.nan_to_num(0, 0, 0), peak * min(1, 1.5 * (1 - step / steps))
        optimiser.step()
        tick()
    return {step: each.detach().cpu().half() for step, each in descent.offsets.items()}
