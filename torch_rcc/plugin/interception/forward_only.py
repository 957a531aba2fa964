"""Converting a model that has a ``forward`` and no ``compress``, by deriving its coding methods from ``forward``."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_rcc.adapter.calling import picture_in
from torch_rcc.adapter.calling.arguments import completed, names_of, signature_of
from torch_rcc.adapter.calling.side_information import are_alike
from torch_rcc.adapter.forward_codec.coder import ForwardCoder, Leak
from torch_rcc.adapter.forward_codec.examination import examine
from torch_rcc.adapter.forward_codec.methods import DerivedMethods
from torch_rcc.channels import Channel, configure
from torch_rcc.channels.layer import coding_layers
from torch_rcc.channels.tensors import refuse_tracing
from torch_rcc.errors import ModelRefused, RCCError
from torch_rcc.plugin.advice import advising_to_pad
from torch_rcc.plugin.interception.forward_call import ForwardCall, Sampling, Scored
from torch_rcc.plugin.interception.forward_probe import (
    WithoutDropout,
    checkpoint_findings,
    in_mode,
    perturbed,
    same_outputs,
)
from torch_rcc.plugin.interception.methods import not_trainable
from torch_rcc.plugin.interception.running import run_forward
from torch_rcc.support.copies import isolated_copy
from torch_rcc.support.devices import a_weight_of, cast_like
from torch_rcc.support.generators import OwnGenerator
from torch_rcc.support.nested import mapped


class ForwardOnlyMethods(DerivedMethods):
    """Runs the model's ``forward`` with its entropy models as channels."""

    sampling = Sampling.AT_LAYER
    training_fault: str | None = None
    has_checkpoints = False

    @torch.compiler.disable
    def forward(self, x: Tensor, *args: Any, **kwargs: Any) -> Any:
        """Run the model's ``forward``. In ``eval()`` mode the picture is the one that ``compress`` sends."""
        refuse_tracing()
        if self.training and self.training_fault:
            raise not_trainable(self, self.training_fault)
        with advising_to_pad(x, self.forward_facts.inputs.least):
            if coding_layers(self)[0].adds_noise:
                return self.own_forward(x, *args, **kwargs)
            named = dict(zip(names_of(signature_of(self, "forward"))[1:], args, strict=False)) | kwargs
            with torch.no_grad():
                output = ForwardCoder(self, self.forward_facts).encode(x, named, wants_output=True)[1]
        like = a_weight_of(self)
        return mapped(lambda each: cast_like(each, like) if each.is_floating_point() else each, output)

    def own_forward(self, x: Tensor, *args: Any, **kwargs: Any) -> Any:  # type: ignore[override]
        call = ForwardCall(None, self.sampling)
        call.expects_checkpoints = self.has_checkpoints or not torch.is_grad_enabled()
        return run_forward(self, call, x, *args, **kwargs)


class _RoundingCall(ForwardCall):
    """A call of ``forward`` in which the entropy models round, as those of the original model do."""

    def draw(self, channel: Channel, y: Tensor, centres: Tensor | None, draw: Callable[[], Scored]) -> Scored:
        return y.round() if centres is None else (y - centres).round() + centres, torch.ones_like(y)


@torch.no_grad()
def probe_forward_only(model: Any) -> None:
    """Record on ``model`` how its ``forward`` must be run as a codec. Raise ``ModelRefused`` if it makes none."""
    try:
        model.sampling = Sampling.AT_LAYER
        model.forward_facts = examine(model)
    except Leak as leak:
        # Most models drop a layer's sample, and round the latent again by themselves.
        model.sampling = Sampling.IN_PLACE_OF_LATENT
        try:
            model.forward_facts = examine(model)
        except ModelRefused:
            raise leak from None
        if not all(_uses_latents_only_to_round(each) for each in (model, perturbed(model))):
            raise leak from None
    x = model.forward_facts.inputs.example(model)
    model.has_checkpoints, fault = checkpoint_findings(model, x, lambda: ForwardCall(None, model.sampling))
    model.training_fault = fault or _training_fault(model, x) or _training_fault(perturbed(model), x)


def _uses_latents_only_to_round(model: Any) -> bool:
    """Tell whether samples in the place of latents change nothing, if the samples are the rounded latents."""
    x, outputs = model.forward_facts.inputs.example(model), []
    for sampling in (Sampling.AT_LAYER, Sampling.IN_PLACE_OF_LATENT):
        outputs.append(_simulated(model, x, _RoundingCall(None, sampling), training=False))
    return same_outputs(*outputs)


def _training_fault(model: Any, x: Tensor) -> str | None:
    try:
        pictures = [
            picture_in(_simulated(model, x, ForwardCall(None, model.sampling), mode), x.ndim) for mode in (True, False)
        ]
    except RCCError as error:
        return str(error)
    return None if are_alike(*pictures) else "in train() mode its forward adds noise or rounds in a way of its own"


def _simulated(model: Any, x: Tensor, call: ForwardCall, training: bool) -> Any:
    model = in_mode(isolated_copy(model), training)
    configure(model, simulate=True)
    call.expects_checkpoints = True
    with OwnGenerator(0), WithoutDropout():
        return run_forward(model, call, x, **completed(model, "forward", [x], {}))
