"""CompressAI's own architectures: their names, and how to tell them from their weights."""

from collections.abc import Mapping
from typing import Any

from compressai.registry import MODELS
from torch import Tensor, nn

from torch_rcc.errors import RCCError

_NAMES = (
    "bmshj2018-factorized",
    "bmshj2018-factorized-relu",
    "bmshj2018-hyperprior",
    "mbt2018-mean",
    "mbt2018",
    "cheng2020-anchor",
    "cheng2020-attn",
    "cheng2020-anchor-checkerboard",
    "elic2022-official",
    "elic2022-chandelier",
)
ARCHITECTURES: dict[str, Any] = {name: MODELS[name] for name in _NAMES}


def guess_architecture(weights: Mapping[str, Tensor]) -> str:
    """Tell a CompressAI architecture from the names and shapes of its weights."""

    def has(prefix: str) -> bool:
        return any(name.startswith(prefix) for name in weights)

    if has("Gain") or has("img_encoder") or not has("g_a."):
        raise RCCError("these are not the weights of a fixed-rate CompressAI image model")
    if has("latent_codec.y.channel_context."):
        # The last layer of the hyper-decoder is a transposed convolution in one, and a plain one in the other.
        inputs = len(weights["latent_codec.hyper.h_s.2.bias"])
        transposed = len(weights["latent_codec.hyper.h_s.4.weight"]) == inputs
        return "elic2022-official" if transposed else "elic2022-chandelier"
    if has("latent_codec."):
        return "cheng2020-anchor-checkerboard"
    if has("g_a.0.conv1."):
        return "cheng2020-attn" if has("g_a.3.conv_a.") else "cheng2020-anchor"
    if has("context_prediction."):
        return "mbt2018"
    if has("h_s."):
        return (
            "mbt2018-mean" if len(weights["h_s.4.bias"]) == 2 * len(weights["g_a.6.bias"]) else "bmshj2018-hyperprior"
        )
    return "bmshj2018-factorized" if has("g_a.1.") else "bmshj2018-factorized-relu"


def options_of(architecture: str, weights: Mapping[str, Tensor]) -> dict[str, Any]:
    """Return the constructor arguments that give ``weights`` their shapes."""
    if architecture.startswith("cheng2020"):
        return {"N": len(weights["g_a.0.conv1.bias"])}
    if architecture.startswith("elic2022"):
        groups: list[int] = []
        while (name := f"latent_codec.y.latent_codec.y{len(groups)}.context_prediction.weight") in weights:
            groups.append(weights[name].shape[1])
        return {"N": len(weights["g_a.0.bias"]), "M": sum(groups), "groups": groups}
    return {"N": len(weights["g_a.0.bias"]), "M": len(weights["g_a.6.bias"])}


def planes_of(weights: Mapping[str, Tensor]) -> int:
    """Return the number of planes in the pictures that these weights take."""
    return weights["g_a.0.weight" if "g_a.0.weight" in weights else "g_a.0.conv1.weight"].shape[1]


def build(architecture: str, options: Mapping[str, Any], planes: int) -> nn.Module:
    """Build an untrained CompressAI model for pictures of ``planes`` planes.

    CompressAI's classes are all for RGB, so for other ``planes`` the outermost convolutions are replaced.
    """
    model = ARCHITECTURES[architecture](**options)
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
