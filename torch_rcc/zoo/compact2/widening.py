"""Starting a ``compact2`` model from a narrower or shallower one, with nearly the same function."""

import torch
from torch import Tensor

from torch_rcc.zoo.compact2.model import Compact2Model
from torch_rcc.zoo.shared.layers import Conv, Depthwise

# Some layers' outputs or inputs are several sets of features, one after another: the two halves of a gated block, or
# the four positions of a patch. Each set widens on its own.
_OUTPUT_SETS = {"expand": 2, "mix": 2, "lift": 4, "lift_state": 4, "hyper_lift": 4}
_INPUT_SETS = {"fine_head": 4, "hyper_head": 4}


@torch.no_grad()
def widen(model: Compact2Model, smaller: Compact2Model) -> None:
    """Copy what ``smaller`` has learned into a new ``model``. Raises ``RuntimeError`` unless it is at least as large.

    The old features ignore the new ones at first, and added blocks start as the identity.
    """
    if model.context.groups != smaller.context.groups:
        raise RuntimeError("the groups of latent channels differ")
    layers = dict(model.named_modules())
    for name, old_layer in smaller.named_modules():
        for key, old in old_layer.named_parameters(recurse=False):
            new, kind = getattr(layers[name], key), name.rpartition(".")[2]
            if isinstance(old_layer, Conv) and key == "matrix":
                _copy_sets(new, old, _OUTPUT_SETS.get(kind, 1), _INPUT_SETS.get(kind, old_layer.size**2))
            elif isinstance(old_layer, Conv | Depthwise):
                _copy_sets(new, old, _OUTPUT_SETS.get(kind, 1), 1)
            else:
                _copy_sets(new, old, 1, 1)


def _copy_sets(new: Tensor, old: Tensor, output_sets: int, input_sets: int) -> None:
    target, source = (each.view(output_sets, len(each) // output_sets, input_sets, -1) for each in (new, old))
    old_outputs = target[:, : source.shape[1]]
    old_outputs.zero_()
    old_outputs[..., : source.shape[3]] = source
