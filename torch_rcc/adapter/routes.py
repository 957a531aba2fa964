"""The ways in which a model reaches the channel. Each decides stored bytes, so none can be merged with another."""

from enum import Enum, auto

from torch import nn

from torch_rcc.adapter.calling.protocol import has_coding_methods, stock_class_of, takes_quality
from torch_rcc.adapter.forward_codec.rounding import has_entropy_models
from torch_rcc.channels.layer import coding_layers


class Route(Enum):
    """How a model is coded. ``docs/architecture.md`` has a table of these."""

    OUR_ARCHITECTURE = auto()  # its own methods take a quality
    STOCK = auto()  # converted, with CompressAI's methods replaced by ours
    INTERCEPTED = auto()  # converted, and its own methods run under interception
    CONVERTED_FORWARD = auto()  # converted, with coding methods derived from its forward
    FORWARD = auto()  # built on our layers, with coding methods derived from its forward
    OWN_METHODS = auto()  # built on our layers, with its own methods
    ROUNDING = auto()  # it has no channel, and codes as its author wrote
    ROUNDING_FORWARD = auto()  # it rounds by CompressAI's entropy models, with coding methods derived from its forward
    NONE = auto()  # it has no channel, entropy model or coding method, and gives only estimates

    @property
    def is_derived(self) -> bool:
        return self in (Route.CONVERTED_FORWARD, Route.FORWARD, Route.ROUNDING_FORWARD)

    @property
    def is_derived_by_codec(self) -> bool:
        """Whether a codec derives the coding methods. A converted model has had them since its conversion."""
        return self.is_derived and not self.is_converted

    @property
    def is_converted(self) -> bool:
        return self in (Route.STOCK, Route.INTERCEPTED, Route.CONVERTED_FORWARD)


def route_of(model: nn.Module) -> Route:
    if takes_quality(model):
        return Route.OUR_ARCHITECTURE
    if stock_class_of(model) is not type(model):
        if "forward_facts" in vars(model):
            return Route.CONVERTED_FORWARD
        return Route.INTERCEPTED if "findings" in vars(model) else Route.STOCK
    if hasattr(model, "set_channel"):  # a bare entropy model, whose methods are those of a layer
        return Route.FORWARD
    if coding_layers(model):
        return Route.OWN_METHODS if has_coding_methods(model) else Route.FORWARD
    if has_coding_methods(model):
        return Route.ROUNDING
    return Route.ROUNDING_FORWARD if has_entropy_models(model) else Route.NONE
