"""What both architectures assume of their inputs, qualities and latents."""

import torch
from torch import Tensor

from torch_rcc.errors import RCCError, ShapeMismatch
from torch_rcc.support.torch_internals import assert_in_graph
from torch_rcc.zoo.shared.layers import cosine_basis

MEAN_PIXEL = 0.45


def check_input(x: Tensor, multiple: int) -> None:
    if x.ndim != 4 or x.shape[1] != 3 or any(side % multiple for side in x.shape[2:]):
        raise ShapeMismatch(
            f"x has shape {tuple(x.shape)}; it must be (batch, 3, H, W), with H and W multiples of "
            f"{multiple}. ImageCodec takes any size"
        )


def check_qualities(qualities: Tensor, highest: int, is_training: bool) -> None:
    """Raise unless all lie from 1 to ``highest``.

    A compiled graph cannot read values, and a training step must not wait for the device, so those assert instead.
    """
    in_range = ((qualities >= 1) & (qualities <= highest)).all()
    if torch.compiler.is_compiling() or (is_training and qualities.device.type not in ("cpu", "mps")):
        assert_in_graph(in_range, f"quality must be from 1 to {highest}")
    elif not in_range:
        raise RCCError(f"quality must be from 1 to {highest}, not {qualities.tolist()}")


PATCH = 16


def latent_spreads(channels: int) -> Tensor:
    """Return the typical size of each latent channel. Networks divide by it to see values near 1."""
    return (100 * cosine_basis(PATCH)[1][:channels]).clamp_min(1.5)


HYPER_CHANNELS = 32
