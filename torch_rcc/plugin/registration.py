"""Making converted models known to CompressAI's command-line tools."""

from dataclasses import dataclass
from typing import Any

from compressai import zoo
from torch import Tensor, nn

from torch_rcc.architectures import ARCHITECTURES
from torch_rcc.coding.defaults import GAUSSIAN, HYBRID
from torch_rcc.coding.settings import Method
from torch_rcc.plugin.conversion import ChannelName, convert
from torch_rcc.plugin.stock import STOCK_CLASSES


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
