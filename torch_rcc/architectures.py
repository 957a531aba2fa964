"""The architectures that recipes and checkpoints can name. A new one is a record here.

Classes are named, not imported, since CompressAI takes seconds to import.
"""

import pkgutil
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from torch import Tensor

from torch_rcc.errors import RCCError

_Weights = Mapping[str, Tensor]


class Growth(NamedTuple):
    """How a model starts from one of a ``smaller`` architecture: by the function ``path`` of ``(model, smaller)``."""

    smaller: str
    path: str


class Architecture(NamedTuple):
    """How to build an architecture, and how to tell it from its weights.

    Attributes:
        path: The import path of its class.
        fits: Tells whether weights are its own, given that no record before it fits.
        options_of: Returns the arguments of its class that give the weights their shapes.
        channels: For one of ours, the channels that its class builds. If there are several, it takes the channel's
            name first. One of CompressAI's has none here, and is converted to any.
        widening: As the ``path`` of a ``Growth``, for a start from a smaller model of the same architecture.
    """

    path: str
    fits: Callable[[_Weights], bool]
    options_of: Callable[[_Weights], dict[str, Any]]
    channels: tuple[str, ...] = ()
    growth: Growth | None = None
    widening: str | None = None

    @property
    def is_ours(self) -> bool:
        return bool(self.channels)

    def model_class(self) -> Any:
        return pkgutil.resolve_name(self.path)


def _has(prefix: str) -> Callable[[_Weights], bool]:
    return lambda weights: any(name.startswith(prefix) for name in weights)


def _count(weights: _Weights, sequence: str) -> int:
    return len({match[1] for name in weights if (match := re.match(rf"{sequence}\.(\d+)\.", name))})


def _compact_options(heads_of_groups: slice) -> Callable[[_Weights], dict[str, Any]]:
    def options_of(weights: _Weights) -> dict[str, Any]:
        heads = [len(weights[f"context.heads.{n}.bias"]) // 3 for n in range(_count(weights, "context.heads"))]
        return {
            "width": len(weights["g_a.stem.bias"]),
            "depths": [_count(weights, f"{transform}.blocks") for transform in ("g_a", "g_s")],
            "context_width": len(weights["context.hyper_block.project.bias"]),
            "groups": heads[heads_of_groups],
        }

    return options_of


def _plain_options(weights: _Weights) -> dict[str, Any]:
    return {"N": len(weights["g_a.0.bias"]), "M": len(weights["g_a.6.bias"])}


def _cheng_options(weights: _Weights) -> dict[str, Any]:
    return {"N": len(weights["g_a.0.conv1.bias"])}


def _elic_options(weights: _Weights) -> dict[str, Any]:
    groups: list[int] = []
    while (name := f"latent_codec.y.latent_codec.y{len(groups)}.context_prediction.weight") in weights:
        groups.append(weights[name].shape[1])
    return {"N": len(weights["g_a.0.bias"]), "M": sum(groups), "groups": groups}


_is_elic = _has("latent_codec.y.channel_context.")


def _is_official_elic(weights: _Weights) -> bool:
    """Tell whether this is an ELIC whose hyper-decoder ends in a transposed convolution."""
    layer = "latent_codec.hyper.h_s"
    return _is_elic(weights) and len(weights[f"{layer}.4.weight"]) == len(weights[f"{layer}.2.bias"])


def _predicts_means(weights: _Weights) -> bool:
    return _has("h_s.")(weights) and len(weights["h_s.4.bias"]) == 2 * len(weights["g_a.6.bias"])


# The more particular ones come first.
ARCHITECTURES = {
    "compact2": Architecture(
        "torch_rcc.zoo.compact2.model:Compact2Model",
        _has("g_a.fine_head."),
        _compact_options(slice(1, -2, 2)),
        channels=("gaussian",),
        growth=Growth("compact", "torch_rcc.zoo.compact2.growth:grow"),
        widening="torch_rcc.zoo.compact2.widening:widen",
    ),
    "compact": Architecture(
        "torch_rcc.zoo.compact.model:CompactModel",
        _has("g_a.linear_path"),
        _compact_options(slice(0, None, 2)),
        channels=("gaussian", "uniform", "rounding"),
    ),
    "elic2022-official": Architecture("compressai.models:Elic2022Official", _is_official_elic, _elic_options),
    "elic2022-chandelier": Architecture("compressai.models:Elic2022Chandelier", _is_elic, _elic_options),
    "cheng2020-anchor-checkerboard": Architecture(
        "compressai.models:Cheng2020AnchorCheckerboard", _has("latent_codec."), _cheng_options
    ),
    "cheng2020-attn": Architecture("compressai.models:Cheng2020Attention", _has("g_a.3.conv_a."), _cheng_options),
    "cheng2020-anchor": Architecture("compressai.models:Cheng2020Anchor", _has("g_a.0.conv1."), _cheng_options),
    "mbt2018": Architecture(
        "compressai.models:JointAutoregressiveHierarchicalPriors", _has("context_prediction."), _plain_options
    ),
    "mbt2018-mean": Architecture("compressai.models:MeanScaleHyperprior", _predicts_means, _plain_options),
    "bmshj2018-hyperprior": Architecture("compressai.models:ScaleHyperprior", _has("h_s."), _plain_options),
    "bmshj2018-factorized": Architecture("compressai.models:FactorizedPrior", _has("g_a.1."), _plain_options),
    "bmshj2018-factorized-relu": Architecture("compressai.models:FactorizedPriorReLU", _has("g_a."), _plain_options),
}


def architecture_named(name: str) -> Architecture:
    if name not in ARCHITECTURES:
        raise RCCError(f"unknown architecture {name!r}; choose from {', '.join(sorted(ARCHITECTURES))}")
    return ARCHITECTURES[name]


def name_of_class(kind: type) -> str | None:
    """Return the name of the architecture whose class this is, or None. No other package is imported for that."""
    package = kind.__module__.partition(".")[0]
    nearby = (name for name, each in ARCHITECTURES.items() if each.path.startswith(f"{package}."))
    return next((name for name in nearby if ARCHITECTURES[name].model_class() is kind), None)


def name_of_weights(weights: _Weights) -> str:
    """Tell an architecture from the names and shapes of its weights."""
    is_variable_or_video = _has("Gain")(weights) or _has("img_encoder")(weights)
    if is_variable_or_video or not _has("g_a.")(weights):
        raise RCCError("these are not the weights of a fixed-rate CompressAI image model")
    return next(name for name, each in ARCHITECTURES.items() if each.fits(weights))
