"""Building CompressAI's own architectures, for pictures of any number of planes."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from torch_rcc.architectures import ARCHITECTURES

STOCK_CLASSES = {name: each.model_class() for name, each in ARCHITECTURES.items() if not each.is_ours}


def planes_of(weights: Mapping[str, Tensor]) -> int:
    """Return the number of planes in the pictures that these weights take."""
    return weights["g_a.0.weight" if "g_a.0.weight" in weights else "g_a.0.conv1.weight"].shape[1]


def build(architecture: str, options: Mapping[str, Any], planes: int) -> nn.Module:
    """Build an untrained CompressAI model for pictures of ``planes`` planes.

    CompressAI's classes are all for RGB, so for other ``planes`` the outermost convolutions are replaced.
    """
    model = STOCK_CLASSES[architecture](**options)
    if planes == 3:
        return model
    convolutions = nn.Conv2d | nn.ConvTranspose2d
    first = [
        (name, layer) for name, layer in model.g_a[0].named_modules(prefix="g_a.0") if isinstance(layer, convolutions)
    ]
    last = [(name, layer) for name, layer in model.g_s.named_modules(prefix="g_s") if isinstance(layer, convolutions)][
        -1
    ]
    sizes = [(name, layer, planes, layer.out_channels) for name, layer in first if not name.endswith("conv2")]
    for name, layer, inputs, outputs in (*sizes, (*last, last[1].in_channels, last[1].out_channels // 3 * planes)):
        kind: Any = type(layer)
        more = {"output_padding": layer.output_padding} if layer.transposed else {}
        model.set_submodule(name, kind(inputs, outputs, layer.kernel_size, layer.stride, layer.padding, **more))
    return model
