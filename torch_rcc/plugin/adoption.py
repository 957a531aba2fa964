"""Putting CompressAI's entropy models in the place of a model's own copies of them.

Much published code holds a copy of ``entropy_models.py`` from some release. A layer counts as such a copy if it has the
name of CompressAI's class, its weights fit that class, and both then give the same results.
"""

import re
from collections.abc import Mapping
from typing import Any

import torch
from compressai.entropy_models import EntropyBottleneck, EntropyModel, GaussianConditional
from torch import Tensor, nn

from torch_rcc.support.copies import isolated_copy
from torch_rcc.support.generators import OwnGenerator
from torch_rcc.support.torch_internals import child_table

_OLDER_NAMES = ((r"_matri(?:x|ces\.)", "matrices."), (r"_bias(?:es\.)?", "biases."), (r"_factors?\.?", "factors."))


def current_name(name: str) -> str:
    """Return the name that CompressAI now gives a weight of an entropy bottleneck."""
    for old, new in _OLDER_NAMES:
        name = re.sub(rf"(?<![^.]){old}(\d+)$", rf"{new}\1", name)
    return name


def adopt_copies(model: nn.Module) -> None:
    """Replace each copy of an entropy model in ``model`` by CompressAI's class, in place."""
    adopted: dict[nn.Module, nn.Module | None] = {}
    for parent in list(model.modules()):
        for name, layer in child_table(parent).items():
            if layer is not None and is_named_as_compressais(layer):
                adopted[layer] = adopted[layer] if layer in adopted else _equivalent_of(layer)
                child_table(parent)[name] = adopted[layer] or layer


def is_named_as_compressais(layer: nn.Module) -> bool:
    """Tell whether ``layer`` has the class name of one of CompressAI's entropy models without being one."""
    return type(layer).__name__ in ("EntropyBottleneck", "GaussianConditional") and not isinstance(layer, EntropyModel)


@torch.no_grad()
def _equivalent_of(layer: Any) -> nn.Module | None:
    weights = {current_name(name): value for name, value in layer.state_dict().items()}
    try:
        with OwnGenerator(0):
            ours, inputs = _untrained_like(layer, weights)
        for name in dict(ours.named_buffers(recurse=False)).keys() & weights.keys():
            setattr(ours, name, torch.empty_like(weights[name]))
        ours.to(next(iter(weights.values())).device).load_state_dict(weights)
        inputs = [each.to(next(ours.buffers()).device) for each in inputs]
        pairs = zip(ours.eval()(*inputs), isolated_copy(layer).eval()(*inputs), strict=True)
        return ours.train(layer.training) if all(torch.allclose(*pair, atol=1e-5) for pair in pairs) else None
    except Exception:  # a layer that is not a copy can differ in any way
        return None


def _untrained_like(layer: Any, weights: Mapping[str, Tensor]) -> tuple[nn.Module, list[Tensor]]:
    """Return CompressAI's layer of that size, and inputs on which to compare the two."""
    if type(layer).__name__ == "GaussianConditional":
        return GaussianConditional(None), [
            3 * torch.randn(1, 4, 4, 4),
            2 * torch.rand(1, 4, 4, 4),
            torch.randn(1, 4, 4, 4),
        ]
    channels = len(weights["quantiles"])
    return EntropyBottleneck(channels, filters=layer.filters), [3 * torch.randn(1, channels, 4, 4)]
