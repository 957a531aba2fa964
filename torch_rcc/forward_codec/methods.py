"""``compress`` and ``decompress`` for a model that has only a ``forward``, and the checks before their first use."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from torch_rcc.calling import picture_in, smallest_input
from torch_rcc.calling.arguments import Arguments, completed
from torch_rcc.calling.copies import private_copy
from torch_rcc.calling.protocol import has_coding_methods
from torch_rcc.calling.side_information import are_alike
from torch_rcc.channels import configured
from torch_rcc.channels.gated import gated_channels
from torch_rcc.channels.layer import coding_layers
from torch_rcc.channels.tensors import refuse_tracing
from torch_rcc.errors import ModelRefused, RCCError
from torch_rcc.errors.causes import described
from torch_rcc.forward_codec.coder import ForwardCoder, ForwardFacts, Leak, Strings, sort_weights
from torch_rcc.runtime.full_precision import full_precision
from torch_rcc.runtime.generators import OwnGenerator
from torch_rcc.runtime.torch_internals import import_compiler

HOW_TO_ADD_LAYERS = (
    "Put this package's layers where its own quantise and score the latents, as in `self.channel = "
    "torch_rcc.GatedChannel(M)` and `y_hat, likelihoods = self.channel(y, scales, means)`, with "
    "`torch_rcc.plugin.RCCEntropyBottleneck(N, channel=torch_rcc.UniformChannel())` for a hyper-latent. Then remove "
    "its compress and decompress, which ImageCodec derives from forward"
)
_MOST_CONDITIONS = 32


class DerivedMethods(nn.Module):
    """A mixin that derives ``compress`` and ``decompress`` from ``forward``, with one stream for each channel layer."""

    is_derived = True
    forward_facts: ForwardFacts

    @property
    def smallest_input(self) -> Any:
        return self.forward_facts.inputs if "forward_facts" in vars(self) else None

    def own_forward(self, x: Tensor, **arguments: Any) -> Any:
        """Run the ``forward`` that the model's author wrote."""
        return self(x, **arguments)

    @torch.compiler.disable
    @torch.no_grad()
    @full_precision()
    def compress(self, x: Tensor, **arguments: Any) -> dict[str, Any]:
        """Encode ``x`` into CompressAI's ``strings`` and ``shape``. ``arguments`` are those of ``forward``.

        The result also holds what the decoder needs of them: values under ``known``, and shapes under ``unknown``.
        """
        refuse_tracing()
        facts, usual = self.forward_facts, completed(self, "forward", [x], arguments)
        tensors = {name: value for name, value in usual.items() if isinstance(value, Tensor)}
        stored = getattr(self, "rcc_arguments", {})
        others = {name: value for name, value in usual.items() if name not in tensors}
        others = {name: value for name, value in others.items() if name not in stored or stored[name] != value}
        coded: dict[str, Any] = {"strings": None, "shape": tuple(x.shape[2:])} | ({"known": others} if others else {})
        if not (facts.reads_numbers or tensors):
            with suppress(Leak):  # this input takes a path that the examples did not
                coder = ForwardCoder(self, facts)
                strings = coder.encode(x, usual, wants_output=False)[0]
                if not coder.unknown.has_made_up:
                    return coded | {"strings": strings}
        coded["strings"], output = ForwardCoder(self, facts).encode(x, usual, wants_output=True)
        if tensors:  # most are for the encoder alone, and then only their shapes are stored
            layouts = {name: (tuple(value.shape), value.new_empty(0)) for name, value in tensors.items()}
            with suppress(Leak):
                return self._verified(coded | {"unknown": layouts}, output)
            coded["known"] = others | tensors
        return self._verified(coded, output)

    @torch.compiler.disable
    @torch.no_grad()
    def decompress(
        self, strings: Strings, shape: Sequence[int], known: Arguments | None = None, unknown: Arguments | None = None
    ) -> dict[str, Tensor]:
        refuse_tracing()
        try:
            return {"x_hat": _decoded(ForwardCoder(self, self.forward_facts), self, strings, shape, known, unknown)}
        except RCCError:
            # Release 0.2 sent every pass under the weights of a gate's first. The strings' checksums tell.
            if any(len(gate.pass_widths) > 1 for gate in gated_channels(self)):
                coder = ForwardCoder(self, self.forward_facts)
                coder.numbers_passes = False
                with suppress(RCCError):
                    return {"x_hat": _decoded(coder, self, strings, shape, known, unknown)}
            raise

    def _verified(self, coded: dict[str, Any], output: Any) -> dict[str, Any]:
        """Return ``coded`` if it decodes to the picture in ``output``, and otherwise raise ``ModelRefused``."""
        try:
            is_right = are_alike(self.decompress(**coded)["x_hat"], picture_in(output).clamp(0, 1))
        except ModelRefused:
            raise
        except RCCError:  # the priors differ
            is_right = False
        if not is_right:
            if self.forward_facts.reads_numbers:
                raise Leak(
                    "it reads a number out of a tensor, by item(), float() or an if, and through that it depends"
                )
            raise ModelRefused(
                "its forward gives the decoder another picture than the encoder, so it draws random numbers or keeps "
                "state in eval() mode. Let the channel layers be its only source of noise"
            )
        return coded


def _decoded(
    coder: ForwardCoder,
    model: nn.Module,
    strings: Strings,
    shape: Sequence[int],
    known: Arguments | None,
    unknown: Arguments | None = None,
) -> Tensor:
    placeholders = {name: coder.unknown.add(like.new_empty(size)) for name, (size, like) in (unknown or {}).items()}
    return coder.decode(strings, shape, completed(model, "forward", [None], (known or {}) | placeholders)).clamp(0, 1)


@torch.no_grad()
def examine(model: Any) -> ForwardFacts:
    """Return the facts about the ``forward`` of ``model``, which has ``DerivedMethods``.

    Raise ``ModelRefused`` unless that ``forward`` makes a codec.
    """
    model = private_copy(model)
    import_compiler()

    def simulated(x: Tensor) -> Tensor:
        with configured(model, simulate=True):
            return picture_in(model.own_forward(x, **completed(model, "forward", [x], {})))

    with OwnGenerator(0), full_precision():
        inputs = smallest_input(model, simulated)
        x = inputs.example(model)
        arguments = completed(model, "forward", [x], {})
        try:
            facts = ForwardFacts(inputs, *sort_weights(model, x, arguments))
            model.forward_facts = _with_true_conditions(model, facts, x, arguments)
            for x in inputs.unlike_examples(model):
                arguments = completed(model, "forward", [x], {})
                strings, output = ForwardCoder(model, model.forward_facts).encode(x, arguments, wants_output=True)
                model._verified({"strings": strings, "shape": x.shape[2:], "known": arguments}, output)
        except RCCError:
            raise
        except Exception as error:  # the user's code can raise anything
            raise ModelRefused(f"its forward cannot run with its priors in float64: {described(error)}") from error
    return model.forward_facts


def _with_true_conditions(model: nn.Module, facts: ForwardFacts, x: Tensor, arguments: Arguments) -> ForwardFacts:
    """Find by trial which conditions the decoder must take to be true to pass the model's assertions on its input."""
    strings = ForwardCoder(model, facts).encode(x, arguments, wants_output=True)[0]
    if not any(map(any, strings)):
        raise ModelRefused("its forward sends nothing through its channel layers")
    while True:
        coder = ForwardCoder(model, facts)
        try:
            _decoded(coder, model, strings, x.shape[2:], arguments)
        except ModelRefused:
            raise
        except Exception:
            false_at = [place for place in coder.unknown.questions if place not in facts.true_at]
            if false_at and len(facts.true_at) < _MOST_CONDITIONS:  # otherwise the later checks show what went wrong
                facts = replace(facts, true_at=facts.true_at | {false_at[-1]})
                continue
        return replace(facts, reads_numbers=coder.unknown.has_made_up)


def with_coding_methods(model: nn.Module, facts: ForwardFacts | None = None) -> Any:
    """Return ``model`` if it has ``compress`` and ``decompress``, or else a private copy to which they are added."""
    if has_coding_methods(model):
        return model
    check_has_layers(model)
    kind: Any = type(model)
    copy: Any = private_copy(model, lambda module: _derived_class(kind) if module is model else type(module))
    copy.forward_facts = facts or examine(copy)
    return copy


def check_has_layers(model: nn.Module) -> None:
    """Raise ``ModelRefused``, with advice, unless ``model`` has a channel layer."""
    if coding_layers(model):
        return
    if any(kind.__module__.startswith("compressai.entropy") for each in model.modules() for kind in type(each).__mro__):
        raise ModelRefused("it has no compress and decompress; pass it through torch_rcc.convert, which derives them")
    raise ModelRefused(f"it has no compress and decompress, and no channel layer. {HOW_TO_ADD_LAYERS}")


@cache
def _derived_class(kind: type) -> type:
    return type(kind.__name__, (DerivedMethods, kind), {"stock_class": kind})
