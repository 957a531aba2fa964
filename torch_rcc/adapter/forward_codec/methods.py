"""``compress`` and ``decompress`` for a model that has only a ``forward``."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from torch_rcc.adapter.calling import picture_in
from torch_rcc.adapter.calling.arguments import Arguments
from torch_rcc.adapter.calling.methods import named_picture
from torch_rcc.adapter.calling.released_rules import or_as_release_0_3
from torch_rcc.adapter.forward_codec.coder import ForwardFacts, Strings
from torch_rcc.adapter.forward_codec.derivation import Derivation
from torch_rcc.channels.layer import coding_layers
from torch_rcc.channels.tensors import refuse_tracing
from torch_rcc.errors import ModelRefused
from torch_rcc.support.copies import private_copy
from torch_rcc.support.precision import full_precision

HOW_TO_ADD_LAYERS = (
    "Put this package's layers where its own quantise and score the latents, as in `self.channel = "
    "torch_rcc.GatedChannel(M)` and `y_hat, likelihoods = self.channel(y, scales, means)`, with "
    "`torch_rcc.plugin.RCCEntropyBottleneck(N, channel=torch_rcc.UniformChannel())` for a hyper-latent. Then remove "
    "its compress and decompress, which a codec derives from forward"
)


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
        """Encode ``x`` into CompressAI's ``strings`` and ``shape``. ``arguments`` are those of ``forward``."""
        refuse_tracing()
        return Derivation(self, self.forward_facts).compress(x, arguments)

    @torch.compiler.disable
    @torch.no_grad()
    def decompress(
        self, strings: Strings, shape: Sequence[int], known: Arguments | None = None, unknown: Arguments | None = None
    ) -> Any:
        """Return ``x_hat``, clamped if it is a picture. A model that reconstructs nothing gives its own output."""
        refuse_tracing()
        derivation = Derivation(self, self.forward_facts)
        coded = {"strings": strings, "shape": shape, "known": known, "unknown": unknown}
        x = derivation.input_of(coded)
        output = or_as_release_0_3(lambda: derivation.decompress(coded, x))
        x_hat = picture_in(output, len(x.shape))
        if x_hat is not named_picture(output) and x_hat.shape[1:] != x.shape[1:]:
            return output
        return {"x_hat": x_hat.clamp(0, 1) if self.forward_facts.inputs.are_pictures else x_hat}


def with_derived_methods(model: nn.Module) -> Any:
    """Return a private copy of ``model`` that has ``DerivedMethods``. It still needs its ``forward_facts``."""
    kind: Any = type(model)
    return private_copy(model, lambda module: _derived_class(kind) if module is model else type(module))


def check_has_layers(model: nn.Module) -> None:
    """Raise ``ModelRefused``, with advice, unless ``model`` has a channel layer."""
    if not coding_layers(model):
        raise ModelRefused(f"it has no compress and decompress, and no channel layer. {HOW_TO_ADD_LAYERS}")


@cache
def _derived_class(kind: type) -> type:
    return type(kind.__name__, (DerivedMethods, kind), {"stock_class": kind})
