"""Coding with a fixed shift in place of the noise, so that one run of a model can be compared with another."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_rcc.adapter.calling.methods import blaming_decompress
from torch_rcc.adapter.calling.precision import computed_with, named_weights
from torch_rcc.channels import Channel
from torch_rcc.errors import ModelRefused
from torch_rcc.plugin.interception.running import MethodRunner
from torch_rcc.plugin.interception.transport import SentPass, SimulatedTransport

_MAIN_SHIFT, _HYPER_SHIFT = 0.37, -0.23


def shift_of(channel: Any) -> float:
    """Return the constant that replaces the noise of ``channel``. Hyper-latents have one of their own."""
    return _HYPER_SHIFT if channel.fixed_method else _MAIN_SHIFT


class _ShiftedTransport(SimulatedTransport):
    """A simulated transport that adds the fixed shift in place of noise."""

    def draw(
        self, channel: Channel, y: Tensor, scales: Tensor, means: Tensor | None, pass_number: int | None
    ) -> Tensor:
        return y + shift_of(channel)


class _WeightLog(TorchFunctionMode):
    """Records how many passes the decoder has read when it first uses each weight: infinity if it never does."""

    def __init__(self, runner: MethodRunner) -> None:
        super().__init__()
        self._names = {id(weight): name for name, weight in named_weights(runner.copy).items()}
        self._coder = runner
        self.first_use: dict[str, float] = {}

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        call = self._coder.call
        if not call.is_suspended():
            for tensor in computed_with(function, args, kwargs):
                if name := self._names.get(id(tensor)):
                    time = math.inf if call.is_encoding else call.received
                    self.first_use[name] = min(time, self.first_use.get(name, time))
        return function(*args, **(kwargs or {}))


class ShiftedRun:
    """One run of an input through ``compress`` and ``decompress``, with the fixed shift in place of noise.

    Attributes:
        encoding: The call of ``compress``.
        mixed_up: The names of two entropy models, if the second reads a string that the first wrote.
        narrow_weights: The names of the weights with which the decoder computes no prior.
    """

    def __init__(self, model: nn.Module, x: Tensor) -> None:
        self.x, self._coder = x, MethodRunner(model, _ShiftedTransport(), None)
        log = _WeightLog(self._coder)
        self._coder.observers = [log]
        self._coded = self._coder.compress(x)
        self.encoding = self._coder.call
        with blaming_decompress():
            self.picture = self._coder.decode(self._coded)
        self.mixed_up = self._coder.mixed_up_layers()
        self._coder.observers, passes = [], self._coder.call.received
        if not passes:
            raise ModelRefused("its decompress reads nothing through an EntropyBottleneck or a GaussianConditional")
        self.narrow_weights = frozenset(name for name, time in log.first_use.items() if time >= passes)
        self._effect: float | None = None

    def effect_of_fractions(self) -> float:
        """Return the largest change of a pixel when whole samples move by 0.25. Raise if the model drops fractions."""
        if self._effect is None:
            whole = self._with_samples_at(0)
            self._effect = float((self._with_samples_at(0.25) - whole).abs().max())
            if not self._effect and not torch.equal(self._with_samples_at(1), whole):
                raise ModelRefused("its decompress turns the samples into whole numbers")
        return self._effect

    def _with_samples_at(self, fraction: float) -> Tensor:
        """Decode with the main latents' samples rounded, and then moved away from 0 by ``fraction``."""
        transport, before = self._coder.transport, self._coder.transport.passes

        def moved(sent: SentPass) -> SentPass:
            whole = sent.sample.round()
            is_hyper = sent.channel.fixed_method
            return sent if is_hyper else sent._replace(sample=whole + fraction * torch.where(whole < 0, -1, 1))

        transport.passes = {strings: [moved(sent) for sent in passes] for strings, passes in before.items()}
        try:
            return self._coder.decode(self._coded)
        finally:
            transport.passes = before


def have_same_values(first: list[Tensor], second: list[Tensor], tolerance: float) -> bool:
    """Tell whether two lists of tensors hold the same values in any order, within a relative ``tolerance``.

    An empty list matches any other.
    """
    if not first or not second:
        return True
    ours, theirs = (torch.cat([part.flatten() for part in parts]).cpu().sort().values for parts in (first, second))
    return ours.shape == theirs.shape and bool((ours - theirs).abs().max() <= tolerance * ours.abs().max())
