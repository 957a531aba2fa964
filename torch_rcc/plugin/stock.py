"""Building CompressAI's own architectures, and making their converted forms known to its command-line tools."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from compressai import zoo
from torch import Tensor, nn

from torch_rcc.architectures import ARCHITECTURES
from torch_rcc.coding.defaults import GAUSSIAN, HYBRID
from torch_rcc.coding.settings import Method
from torch_rcc.plugin.conversion import ChannelName, convert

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


@dataclass(frozen=True)
class _RegisteredArchitecture:
    """An entry of CompressAI's zoo that builds a converted model. It serves as both zoo function and model class."""

    architecture: str
    channel: ChannelName
    method: Method
    sharpness: float

    def __call__(self, *args: Any, **kwargs: Any) -> nn.Module:
        build = zoo.image_models.get(self.architecture, STOCK_CLASSES[self.architecture])
        return convert(build(*args, **kwargs), self.channel, self.method, sharpness=self.sharpness)

    def from_state_dict(self, state_dict: dict[str, Tensor]) -> nn.Module:
        stock = STOCK_CLASSES[self.architecture](**ARCHITECTURES[self.architecture].options_of(state_dict))
        model = convert(stock, self.channel, self.method, sharpness=self.sharpness)
        model.load_state_dict(state_dict)
        return model


def register(channel: ChannelName = GAUSSIAN, method: Method = HYBRID, *, sharpness: float = 0.0) -> None:
    """Add ``rcc-NAME`` to CompressAI's zoo for each architecture ``NAME``, converted with these arguments."""
    for name in STOCK_CLASSES:
        entry = _RegisteredArchitecture(name, channel, method, sharpness)
        zoo.image_models[f"rcc-{name}"] = zoo.image.model_architectures[f"rcc-{name}"] = entry
