"""The arguments of a model's methods in a file: numbers and text as JSON, and the tensors that the decoder takes."""

import json
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from torch_rcc.calling import Inputs, outline
from torch_rcc.calling.arguments import Arguments, checked, is_map, scaled_to, signature_of, taken_by
from torch_rcc.calling.inputs import a_weight_of
from torch_rcc.calling.protocol import as_codec_model, has_coding_methods
from torch_rcc.codec.container import Container
from torch_rcc.codec.tiling import Tile
from torch_rcc.errors import RCCError

_MOST_VALUES_PER_PIXEL, _MOST_OTHER_VALUES = 16, 1 << 20


def for_picture(model: nn.Module, given: Mapping[str, Any] | None, size: tuple[int, ...]) -> Arguments:
    """Return the model's own arguments, updated by the ``given`` ones, with every map of the picture's ``size``."""
    given, own = checked(model, given), as_codec_model(model).rcc_arguments
    for name, value in given.items():
        if is_map(value) and (value.shape[2:] != size or len(value) > 1):
            raise RCCError(
                f"the argument {name} has shape {tuple(value.shape)}; a map must be (1, planes, {size[0]}, {size[1]}), "
                "as the picture is"
            )
    return {name: scaled_to(value[:1], size) if is_map(value) else value for name, value in own.items()} | given


def for_tile(arguments: Arguments, tile: Tile, inputs: Inputs, model: nn.Module) -> Arguments:
    """Cut and pad each map as the picture is, and put every tensor on the model's device."""

    def fitted(value: Tensor) -> Tensor:
        value = inputs.pad(value[..., tile.rows, tile.columns].double()).to(value.dtype) if is_map(value) else value
        return (value.to(like.dtype) if value.is_floating_point() else value).to(like.device)

    like = a_weight_of(model)
    return {name: fitted(value.cpu()) if isinstance(value, Tensor) else value for name, value in arguments.items()}


def to_extras(model: nn.Module, arguments: Arguments, pixels: int) -> dict[str, bytes]:
    """Return the sections of a file that hold ``arguments``. A derived ``compress`` stores tensors by itself."""
    tensors = {name: value for name, value in arguments.items() if isinstance(value, Tensor)}
    others = {name: value for name, value in arguments.items() if name not in tensors}
    extras = {"arguments": json.dumps(others, separators=(",", ":")).encode()} if others else {}
    has_own_decoder = has_coding_methods(model) and not as_codec_model(model).is_derived
    if needed := taken_by(signature_of(model, "decompress"), tensors) if has_own_decoder else {}:
        if sum(value.numel() for value in needed.values()) > most_values(pixels):
            raise RCCError(f"the decoder takes the argument {' and '.join(needed)}, which is too large for a file")
        extras["tensors"] = outline.to_streams(needed)[0]
    return extras


def from_file(container: Container) -> Arguments:
    """Return the arguments that a file holds for the model's methods. Raise if its tensors are damaged."""
    size, tensors = (container.height, container.width), {}
    if "tensors" in container.extras:
        tensors = outline.from_streams([container.extras["tensors"]], most_values(size[0] * size[1]))
        if not isinstance(tensors, dict) or any(is_map(each) and each.shape[2:] != size for each in tensors.values()):
            raise outline.damaged()
    return container.arguments | tensors


def most_values(pixels: int) -> int:
    """Return how many values the tensors of a file may hold, which bounds the decoder's memory."""
    return _MOST_VALUES_PER_PIXEL * pixels + _MOST_OTHER_VALUES
