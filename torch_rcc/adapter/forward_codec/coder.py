"""Running a model's ``forward`` as its encoder, and as its decoder."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from numbers import Number
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn

from torch_rcc.adapter.calling import Inputs, picture_in
from torch_rcc.adapter.calling.arguments import Arguments
from torch_rcc.adapter.calling.methods import named_picture
from torch_rcc.adapter.calling.precision import (
    PortablePriors,
    Suspendable,
    allow_any_dtype,
    named_weights,
    without_autocast,
)
from torch_rcc.adapter.forward_codec.dependence import Dependence
from torch_rcc.adapter.forward_codec.rounding import DecodedLatents, RoundingLayer
from torch_rcc.adapter.forward_codec.unknown import Place, UnknownValues
from torch_rcc.channels import PosteriorChannel, configured
from torch_rcc.channels.layer import CodingLayer, is_portable
from torch_rcc.errors import ModelRefused, RCCError
from torch_rcc.support.copies import isolated_copy
from torch_rcc.support.devices import a_weight_of, cast_like, portable
from torch_rcc.support.nested import mapped, replaced, walk

Strings = list[list[bytes]]  # for each channel layer, one for each batch item
# Takes a layer's name, the layer, the tensors that only the encoder has, and the prior. Returns the sample.
Exchange = Callable[[str, Any, tuple[Tensor, ...], tuple[Any, ...]], Tensor]


class Leak(ModelRefused):
    """Raised when the decoder would need something that no channel carried."""

    def __init__(self, what: str) -> None:
        super().__init__(
            f"{what} on the input by a way that no channel carries, so no decoder could know it. Take every latent "
            "from the output of its layer, and send anything else that is needed, such as a mean, through one too"
        )


@dataclass(frozen=True)
class ForwardFacts:
    """What is known of a model's ``forward`` before it codes.

    Attributes:
        inputs: The smallest input that the model takes.
        narrow_weights: The names of the weights with which the decoder computes no prior.
        synthesis_weights: The names of the weights on which nothing that is sent depends. The encoder can skip them.
        reads_numbers: Whether it takes Python numbers out of tensors that the decoder lacks, as assertions do.
        true_at: Where the decoder must take a condition on such a tensor to be true, in order to pass an assertion.
    """

    inputs: Inputs
    narrow_weights: frozenset[str]
    synthesis_weights: frozenset[str]
    reads_numbers: bool = False
    true_at: frozenset[Place] = frozenset()


class ForwardCoder(Suspendable):
    """Runs ``forward`` once, as encoder or decoder, on a private copy whose channel layers send or receive.

    Attributes:
        unknown: The tensors that this run does not compute.
        numbers_passes: Whether a gate is told the number of each pass.
        rounds: Whether the model rounds, and has no channel.
    """

    def __init__(self, model: Any, facts: ForwardFacts) -> None:
        self._model, self._facts, self._is_portable = isolated_copy(model), facts, is_portable(model)
        self._layers = _layers_of(self._model)
        allow_any_dtype(self._model)
        self.unknown = UnknownValues(facts.true_at)
        self.numbers_passes = True
        self.rounds = any(isinstance(layer, RoundingLayer) for layer in self._layers.values())

    def encode(
        self, x: Tensor, arguments: Arguments, wants_output: bool, joins_batch: bool = False
    ) -> tuple[Strings, Any]:
        """Return the strings, and the result of ``forward``. Unless that is wanted, the synthesis is skipped.

        With ``joins_batch``, each layer writes one string for the whole batch, which saves a header for each item.
        """
        senders = {name: layer.sender() for name, layer in self._layers.items()}
        for number, (layer, sender) in enumerate(zip(self._layers.values(), senders.values(), strict=True)):
            layer.label = number  # layers that a user built share one label, and would share their noise
            sender.warns_of_vectors = False  # a trial does not join its batch

        def send(name: str, layer: Any, latents: tuple[Tensor, ...], prior: tuple[Any, ...]) -> Tensor:
            if (latents, prior) in self.unknown:
                raise Leak(f"what its layer {name} sends depends")
            y, rest = portable(latents[0]), (*latents[1:], *prior)
            if not isinstance(
                layer, PosteriorChannel
            ):  # the sample takes the dtype of the scales, as the decoder's does
                rest = (portable(rest[0]), *rest[1:])
            if joins_batch and len(y) != 1:
                return _split(senders[name].send(*mapped(_joined, (y, *rest))))
            return senders[name].send(y, *rest)

        if not wants_output:
            weights = named_weights(self._model)
            self.unknown.add([weights[name] for name in self._facts.synthesis_weights if name in weights])
        output = self._run(x, arguments, send, is_tracked=not wants_output)
        return [sender.finish() or [b""] * (1 if joins_batch else len(x)) for sender in senders.values()], output

    def decode(self, strings: Strings, blank: Tensor, arguments: Arguments) -> Any:
        """Return the parts of the result of ``forward`` that are known, for an input like ``blank``.

        Any of ``arguments`` may have been added to ``unknown``.
        """
        if len(strings) != len(self._layers):
            raise RCCError(f"there are {len(strings)} streams, and the model has {len(self._layers)} channel layers")
        streams = zip(self._layers.items(), strings, strict=True)
        receivers = {name: layer.receiver(stream) for (name, layer), stream in streams if any(stream)}
        counts = dict(zip(self._layers, map(len, strings), strict=True))

        def read(name: str, layer: Any, like: Tensor, prior: tuple[Any, ...]) -> Tensor:
            if not isinstance(layer, PosteriorChannel):
                scales, means, tables, number = prior
                return receivers[name].receive(portable(scales), means, tables, number if self.numbers_passes else None)
            return receivers[name].receive(torch.empty(like.shape, dtype=torch.float64), *prior)

        def receive(name: str, layer: Any, latents: tuple[Tensor, ...], prior: tuple[Any, ...]) -> Tensor:
            if prior in self.unknown:
                raise Leak(f"the prior of its layer {name} depends")
            if name not in receivers:
                raise RCCError(f"the stream of the layer {name} is empty, and the model reads from it")
            if counts[name] == 1 != len(latents[0]):
                sample = _split(read(name, layer, _joined(latents[0]), mapped(_joined, prior)))
            else:
                sample = read(name, layer, latents[0], prior)
            if self.rounds:
                decoded.add(latents[0], cast_like(sample, latents[0]))
            return sample

        decoded = DecodedLatents()
        output = self._run(self.unknown.add(blank), arguments, receive, True, [decoded] if self.rounds else [])
        picture = picture_in(output, blank.ndim)
        if picture in self.unknown and (picture is named_picture(output) or picture.shape == blank.shape):
            raise Leak("its picture depends")
        known = replaced(output, self._if_known)
        if not any(isinstance(item, Tensor) for _, item in walk(known)):
            raise Leak("all of its output depends")
        for receiver in receivers.values():
            receiver.finish()
        return known

    def _if_known(self, path: tuple[Any, ...], item: Any) -> Any:
        """Return an item of the output, in the model's precision, or None if a decoder cannot know it."""
        is_tensor = isinstance(item, Tensor)
        is_number = isinstance(item, Number | str) or (is_tensor and item.ndim == 0)
        if "likelihoods" in path or item in self.unknown or (is_number and self.unknown.has_made_up):
            return None
        if is_tensor:
            return cast_like(item, a_weight_of(self._model))
        return item if is_number else None

    def _run(
        self, x: Tensor, arguments: Arguments, exchange: Exchange, is_tracked: bool, modes: Sequence[Any] = ()
    ) -> Any:
        def suspended_exchange(name: str, layer: Any, latents: tuple[Tensor, ...], prior: tuple[Any, ...]) -> Tensor:
            with self.suspended():
                sample = exchange(name, layer, latents, prior)
                return sample if self._is_portable else cast_like(sample, latents[0])

        _reroute(self._layers, suspended_exchange)
        with ExitStack() as stack:
            stack.enter_context(configured(self._model, simulate=False))
            stack.enter_context(without_autocast(self._model))
            if is_tracked:
                stack.enter_context(self.unknown.tracking(self.is_suspended))
                for layer in self._layers.values():  # rates are of no use here
                    vars(layer)["likelihoods"] = lambda y, *_: self.unknown.add(torch.empty_like(y))
            if self._is_portable:
                stack.enter_context(PortablePriors(self._model, self._facts.narrow_weights, self.is_suspended))
            for mode in modes:
                stack.enter_context(mode)
            return self._model.own_forward(x, **arguments)


def _joined(x: Tensor) -> Tensor:
    """Return a batch as one item, whose dimension 1 still holds the latent channels."""
    return x.transpose(0, min(1, x.ndim - 1))[None]


def _split(x: Tensor) -> Tensor:
    """Undo ``_joined``."""
    return x[0].transpose(0, min(1, x.ndim - 2)).contiguous()


@torch.no_grad()
def sort_weights(model: Any, x: Tensor, arguments: Arguments) -> tuple[frozenset[str], frozenset[str]]:
    """Run ``forward`` on ``x`` to find the ``narrow_weights`` and the ``synthesis_weights`` of ``ForwardFacts``."""
    model = isolated_copy(model)
    # Entropy models compute their priors by themselves, in float64.
    entropy_models = [each for each in model.modules() if isinstance(each, CodingLayer) or hasattr(each, "set_channel")]
    excluded = {id(weight) for each in entropy_models for weight in named_weights(each).values()}
    weights = {name: weight for name, weight in named_weights(model).items() if id(weight) not in excluded}
    dependence, masks = Dependence(weights), {"latents": 0, "priors": 0}

    def note(name: str, layer: Any, latents: tuple[Tensor, ...], prior: tuple[Any, ...]) -> Tensor:
        masks["latents"] |= dependence.behind(latents)
        masks["priors"] |= dependence.behind(prior)
        return torch.zeros_like(latents[0])

    _reroute(_layers_of(model), note)
    with configured(model, simulate=False), dependence:
        model.own_forward(x, **arguments)
    priors = masks["priors"] | dependence.read_as_numbers
    return dependence.names_outside(priors), dependence.names_outside(priors | masks["latents"])


def _layers_of(model: nn.Module) -> dict[str, Any]:
    return {name: each for name, each in model.named_modules() if isinstance(each, CodingLayer | RoundingLayer)}


def _reroute(layers: dict[str, Any], exchange: Exchange) -> None:
    """Make every sender of these layers, which belong to a private copy, hand its passes to ``exchange``."""

    def send(
        name: str, layer: Any, y: Tensor, scales: Tensor, means: Any = None, more: Any = None, pass_number: Any = None
    ) -> Tensor:
        if not isinstance(layer, PosteriorChannel):
            return exchange(name, layer, (y,), (scales, means, more, pass_number))
        return exchange(name, layer, (y, scales), (means, more))  # a posterior's scales are the encoder's alone

    for name, layer in layers.items():
        sender = SimpleNamespace(send=partial(send, name, layer), finish=list)
        vars(layer)["sender"] = lambda seed=None, sender=sender: sender
