"""The state of one call of a model's own ``forward``, in which rounding a latent gives the channel's sample."""

import sys
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from enum import Enum
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_rcc.adapter.calling.precision import Suspendable, name_of
from torch_rcc.channels import Channel, GatedChannel, GaussianChannel
from torch_rcc.errors import ModelRefused, RCCError
from torch_rcc.plugin.interception.coding_mode import ROUNDINGS, is_picture
from torch_rcc.support.nested import mapped, tensors_in

Scored = tuple[Tensor, Tensor]  # a sample, and its likelihoods


class Sampling(Enum):
    """Where the sample of a latent comes from. Pickled models name this class."""

    AT_ROUNDING = 1  # ``round(v)`` is ``v + noise``. That works in any order, but cannot know the scales
    AT_LAYER = 2  # the entropy model draws it, and the model uses that output
    IN_PLACE_OF_LATENT = 3  # the entropy model draws it, and later code that rounds the latent gets the sample instead


@dataclass
class ForwardPass:
    """One latent that ``forward`` gives to an entropy model. A bottleneck's has no ``scales`` and no ``number``."""

    channel: Channel
    latent: Tensor
    scales: Tensor | None
    number: int | None
    scored: Scored | None = None
    has_gradient: bool = False
    likelihoods: Tensor | None = None

    def is_repeated_by(self, channel: Channel, y: Tensor, scales: Tensor | None) -> bool:
        """Tell whether a call scores this latent or its sample again, under the same prior, as for a log."""
        latents = [self.latent] if self.scored is None else [self.latent, self.scored[0]]
        if channel is not self.channel or not any(_is_same_view(y, latent) for latent in latents):
            return False
        return scales is None or self.scales is None or _is_same_view(scales, self.scales) or scales.equal(self.scales)


def _is_same_view(first: Tensor, second: Tensor) -> bool:
    layouts = [(each.storage_offset(), each.shape, each.stride()) for each in (first, second)]
    return first is second or (first.untyped_storage() is second.untyped_storage() and layouts[0] == layouts[1])


class ForwardCall(Suspendable):
    """The state of one call of ``forward``, which decides what sample replaces each rounding.

    Args:
        main_channel: Its noise goes to every rounding that belongs to no other. None leaves such roundings as they are.
        sampling: Where samples come from. It applies to gated channels, and to all if there is no ``main_channel``.

    Attributes:
        priors: The residuals and the scales of every pass of a conditional.
        layer_calls: The number of calls of any entropy model.
        picture: The shape of the input.
        expects_checkpoints: Whether gradient checkpointing will repeat this call's work under this state.
    """

    def __init__(self, main_channel: Channel | None, sampling: Sampling = Sampling.AT_ROUNDING) -> None:
        self.priors: list[tuple[Tensor, Tensor]] = []
        self.layer_calls = 0
        self.picture = torch.Size()
        self.expects_checkpoints = False
        self._main_channel, self._sampling = main_channel, sampling
        self._passes: list[ForwardPass] = []
        self._drawn: dict[tuple[int, torch.Size], tuple[Tensor, Tensor]] = {}
        self._samples: dict[int, tuple[Tensor, Scored]] = {}  # each latent, and its sample, by the latent's id
        self._from_samples: dict[int, Tensor] = {}  # results that were computed from a sample in a latent's place
        self._bottleneck: tuple[Channel, Tensor] | None = None
        self._medians: tuple[Channel, int] | None = None

    def snapshot(self) -> "ForwardCall":
        """Return a copy of this state, which can advance without changing this one."""
        other = copy(self)
        vars(other).update({name: copy(value) for name, value in vars(self).items() if type(value) in (list, dict)})
        return other

    @property
    def likelihoods(self) -> list[tuple[bool, Tensor]]:
        """For each pass so far, whether it is of a hyper-latent, and its likelihoods."""
        return [(step.channel.fixed_method, step.likelihoods) for step in self._passes if step.likelihoods is not None]

    def note_medians(self, channel: Channel, channels: int) -> None:
        self._medians = channel, channels

    def note_bottleneck(self, channel: Channel, x: Tensor) -> ForwardPass:
        self._bottleneck = channel, x.detach()
        return self._pass_of(ForwardPass(channel, x, scales=None, number=None))

    def note_conditional(self, channel: Channel, y: Tensor, residuals: Tensor, scales: Tensor) -> ForwardPass:
        self._main_channel, self._bottleneck, self._medians = self._main_channel and channel, None, None
        step = self._pass_of(ForwardPass(channel, y, scales, number=len(self.priors)))
        if step.number == len(self.priors):
            self.priors.append((residuals, scales))
        return step

    def _pass_of(self, new: ForwardPass) -> ForwardPass:
        """Return the earlier pass that ``new`` repeats, or else add ``new`` to the passes."""
        self.layer_calls += 1
        for earlier in self._passes:
            if earlier.is_repeated_by(new.channel, new.latent, new.scales):
                return earlier
        self._passes.append(new)
        return new

    def samples_at_layer(self, channel: Channel) -> bool:
        """Tell whether the entropy model draws the sample of ``channel``, rather than the model's own rounding."""
        return self._main_channel is None or (self._sampling != Sampling.AT_ROUNDING and self.has_gate(channel))

    def has_gate(self, channel: Channel) -> bool:
        return isinstance(channel, GatedChannel)

    def layer_sample(self, step: ForwardPass, y: Tensor, centres: Tensor | None, draw: Callable[[], Scored]) -> Scored:
        """Return the layer's sample of ``y`` and its likelihoods, drawn once. Rounding would be about ``centres``.

        It is drawn again only if the first call was for a log, and so gave no gradient.
        """
        needs_gradient = y.requires_grad and torch.is_grad_enabled()
        if step.scored is None and id(y) in self._samples:
            step.scored, step.has_gradient = self._samples[id(y)][1], True
        if step.scored is None or (needs_gradient and not step.has_gradient):
            self._refuse_unexpected_checkpoint()
            step.scored, step.has_gradient = self.draw(step.channel, y, centres, draw), needs_gradient
        self._samples[id(y)] = y, step.scored
        return step.scored

    def draw(self, channel: Channel, y: Tensor, centres: Tensor | None, draw: Callable[[], Scored]) -> Scored:
        return draw()

    def substituted(self, x: Tensor) -> Tensor:
        """Return the sample of ``x``, if that is to take its place, and otherwise ``x``."""
        if self._sampling != Sampling.IN_PLACE_OF_LATENT or id(x) not in self._samples:
            return x
        sample = self._samples[id(x)][1][0]
        if sample.requires_grad and not torch.is_grad_enabled():
            raise ModelRefused("it rounds a latent where torch records no gradient, which would hide the gate's")
        return sample

    def holds_sample(self, x: Tensor) -> bool:
        """Tell whether ``x`` is a latent whose sample takes its place, or was computed directly from such a one."""
        return self._sampling == Sampling.IN_PLACE_OF_LATENT and (id(x) in self._samples or id(x) in self._from_samples)

    def note_result(self, result: Tensor) -> None:
        self._from_samples[id(result)] = result

    def noise_for(self, channel: Channel, residuals: Tensor) -> Tensor:
        """Return the noise that stands for rounding. An element that is rounded again keeps its one draw."""
        if self.samples_at_layer(channel):
            raise ModelRefused("it rounds a latent before its entropy model has the scales")
        key, residuals = (id(channel), residuals.shape), residuals.detach()
        # A gate needs the scales. Its plain noise serves a forward of which only the further outputs are used.
        add_noise = (
            partial(GaussianChannel.add_noise, channel) if isinstance(channel, GatedChannel) else channel.add_noise
        )
        noise = add_noise(torch.zeros_like(residuals))
        if key in self._drawn:
            earlier, earlier_noise = self._drawn[key]
            noise = torch.where((residuals - earlier).abs() <= 1e-5 * residuals.abs(), earlier_noise, noise)
        self._drawn[key] = residuals.clone(), noise
        return noise

    def plain_likelihoods(self, step: ForwardPass, *sample_and_prior: Any) -> Tensor:
        """Return the likelihoods of a sample whose noise came from ``noise_for``."""
        kind: Any = GaussianChannel if isinstance(step.channel, GatedChannel) else type(step.channel)
        return kind.likelihoods(step.channel, *sample_and_prior)

    @property
    def replaces_rounding(self) -> bool:
        return self._main_channel is not None

    def rounded(self, x: Tensor) -> Tensor:
        """Return what ``round(x)`` stands for. Exact zeros stay zero: models mask half of a checkerboard with them."""
        if self.holds_sample(x):
            return (self._samples[id(x)][1][0] if id(x) in self._samples else x).detach().clone()
        if not self.replaces_rounding:
            return x.round()
        self._refuse_unexpected_checkpoint()
        return x.detach() + self.noise_for(self._channel_of(x), x) * (x != 0)

    def _channel_of(self, x: Tensor) -> Channel:
        """Return the channel for a rounding of ``x``: the main one, unless ``x`` is a bottleneck's latent.

        That is recognised by its shape and values, or by the medians that were fetched to round it about.
        """
        assert self._main_channel is not None
        medians, self._medians = self._medians, None
        if self._bottleneck is not None and self._bottleneck[1].shape == x.shape:
            shifts = (self._bottleneck[1] - x.detach()).transpose(0, 1).flatten(1)
            if torch.allclose(shifts, shifts[:, :1], atol=0.05):
                return self._bottleneck[0]
        return medians[0] if medians is not None and x.shape[1:2] == (medians[1],) else self._main_channel

    def _refuse_unexpected_checkpoint(self) -> None:
        frame: Any = None if self.expects_checkpoints else sys._getframe()
        while frame is not None and frame.f_code.co_name != "run_forward":
            if frame.f_globals.get("__name__") == "torch.utils.checkpoint":
                raise UnexpectedCheckpoint(
                    "its forward quantises under gradient checkpointing, whose second pass would round. Switch "
                    "checkpointing on before torch_rcc.convert, or checkpoint only the transforms"
                )
            frame = frame.f_back


class UnexpectedCheckpoint(RCCError):
    """The backward pass would repeat a part of ``forward`` without the interception."""


class ForwardMode(TorchFunctionMode):
    """Hands the roundings of a model's ``forward`` to its call, and puts samples in the place of latents."""

    def __init__(self, call: ForwardCall) -> None:
        super().__init__()
        self._call = call

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        call, name, kwargs = self._call, name_of(function), kwargs or {}
        if call.is_suspended():
            return function(*args, **kwargs)
        if name in ROUNDINGS and args and args[0].is_floating_point() and not is_picture(args[0], call.picture):
            with call.suspended():
                sample = call.rounded(args[0])
            return args[0].copy_(sample) if name.endswith("_") else sample
        if name == "uniform_" and (*args[1:], *kwargs.values()) == (-0.5, 0.5):
            raise RCCError("its forward adds uniform noise of its own, which is not the channel's")
        if name == "__get__" or not any(map(call.holds_sample, tensors_in((args, kwargs)))):
            return function(*args, **kwargs)
        changed = mapped(call.substituted, (args, kwargs))
        result = function(*changed[0], **changed[1])
        pairs = zip(tensors_in(changed), tensors_in((args, kwargs)), strict=True)
        if isinstance(result, Tensor) and any(new is not old for new, old in pairs):
            call.note_result(result)
        return result
