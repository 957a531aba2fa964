"""Checking, before its first use, that a model's ``forward`` makes a codec."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_rcc.adapter.calling import picture_in, smallest_input
from torch_rcc.adapter.calling.arguments import REFERENCE_FIRST, Arguments, completed
from torch_rcc.adapter.calling.fitting import Example, is_map
from torch_rcc.adapter.calling.methods import own_forward
from torch_rcc.adapter.calling.precision import without_float64
from torch_rcc.adapter.forward_codec.coder import ForwardFacts, Leak, sort_weights
from torch_rcc.adapter.forward_codec.derivation import Derivation
from torch_rcc.channels import configured
from torch_rcc.channels.layer import is_portable
from torch_rcc.errors import ModelRefused, RCCError, described
from torch_rcc.support.copies import isolated_copy
from torch_rcc.support.generators import OwnGenerator
from torch_rcc.support.precision import full_precision
from torch_rcc.support.torch_internals import import_compiler

_MOST_CONDITIONS = 32


@torch.no_grad()
def examine(model: Any) -> ForwardFacts:
    """Return the facts about the ``forward`` of ``model``, which has ``DerivedMethods``.

    Raise ``ModelRefused`` unless that ``forward`` makes a codec.
    """
    model = isolated_copy(model)
    import_compiler()
    with OwnGenerator(0), full_precision():
        inputs = smallest_input(model, lambda x: simulated_picture(model, x))
        x = inputs.example(model)
        arguments = completed(model, "forward", [x], {})
        try:
            derivation = Derivation(model, ForwardFacts(inputs, *sort_weights(model, x, arguments)))
            derivation = _with_true_conditions(derivation, x, arguments)
            for x in inputs.unlike_examples(model):
                strings, output = derivation.coder().encode(x, arguments, wants_output=True)
                derivation.verified({"strings": strings}, Example.like(x), output)
        except Leak as leak:
            if any(is_map(value, x.ndim) for value in arguments.values()):
                leak.args = (f"{leak}. {REFERENCE_FIRST}",)
            raise
        except RCCError:
            raise
        except Exception as error:  # the user's code can raise anything
            if is_portable(model):
                raise without_float64(error) from error
            raise ModelRefused(f"its forward fails while it codes: {described(error)}") from error
    return derivation.facts


def simulated_picture(model: Any, x: Tensor) -> Tensor:
    """Return the main output of the model's own ``forward``, under cheap noise."""
    return picture_in(simulated_output(model, x), x.ndim)


def simulated_output(model: Any, x: Tensor) -> Any:
    with configured(model, simulate=True):
        return own_forward(model, x)


def _with_true_conditions(derivation: Derivation, x: Tensor, arguments: Arguments) -> Derivation:
    """Find by trial which conditions the decoder must take to be true to pass the model's assertions on its input."""
    strings = derivation.coder().encode(x, arguments, wants_output=True)[0]
    if not any(map(any, strings)):
        raise ModelRefused("its forward sends nothing through its channel layers")
    while True:
        coder, facts = derivation.coder(), derivation.facts
        try:
            derivation.decode_with(coder, {"strings": strings}, Example.like(x))
        except ModelRefused:
            raise
        except Exception:
            false_at = [place for place in coder.unknown.questions if place not in facts.true_at]
            if false_at and len(facts.true_at) < _MOST_CONDITIONS:  # otherwise the later checks show what went wrong
                derivation = replace(derivation, facts=replace(facts, true_at=facts.true_at | {false_at[-1]}))
                continue
        return replace(derivation, facts=replace(facts, reads_numbers=coder.unknown.has_made_up))
