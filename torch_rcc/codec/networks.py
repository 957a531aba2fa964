"""Running any model with CompressAI's interface on one tile of any size."""

import hashlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_rcc.channels.layer import coding_layers
from torch_rcc.codec.container import FINGERPRINT_BYTES
from torch_rcc.codec.picture import Pixels
from torch_rcc.errors import RCCError

_DEFAULT_MULTIPLE = 64
# CompressAI's tables, which update() fills in and channels never read.
_DERIVED = ("_quantized_cdf", "_offset", "_cdf_length", "scale_table")


def fingerprint(model: nn.Module) -> bytes:
    """Return a digest of all that a decoder must share with the encoder."""
    digest = hashlib.sha256()
    for name, value in sorted(model.state_dict().items()):
        if not name.endswith(_DERIVED):
            if (mask := _mask_of(model, name)) is not None:
                value = value * mask + 0.0  # CompressAI zeroes these weights on first use; -0.0 + 0.0 is 0.0
            digest.update(
                name.encode() + value.detach().cpu().float().contiguous().numpy().astype("<f4", copy=False).tobytes()
            )
    digest.update(" ".join(layer.kind for layer in coding_layers(model)).encode())
    return digest.digest()[:FINGERPRINT_BYTES]


def _mask_of(model: nn.Module, name: str) -> Tensor | None:
    owner, _, leaf = name.rpartition(".")
    mask = getattr(model.get_submodule(owner), "mask", None) if leaf == "weight" else None
    return mask if isinstance(mask, Tensor) else None


class Network:
    def __init__(self, model: nn.Module) -> None:
        if not isinstance(model, nn.Module) or not all(hasattr(model, name) for name in ("compress", "decompress")):
            raise RCCError(f"{type(model).__name__} is not a model with compress and decompress methods")
        self.model: Any = model
        self.qualities: int = getattr(model, "qualities", 0)
        self._multiple: int = getattr(model, "downsampling_factor", _DEFAULT_MULTIPLE)

    def compress(self, pixels: Pixels, quality: int) -> list[bytes]:
        return [stream[0] for stream in self.model.compress(self._padded(pixels), *self._rate(quality))["strings"]]

    def decompress(self, streams: list[bytes], height: int, width: int, quality: int) -> Tensor:
        """Return float32 levels from 0 to 255, of shape ``(height, width, 3)``."""
        shape = self._shape(-(-height // self._multiple), -(-width // self._multiple))
        try:
            output = self.model.decompress([[stream] for stream in streams], shape, *self._rate(quality))
        except RCCError:
            raise
        except (AssertionError, ValueError) as error:  # how CompressAI's own methods meet a wrong count
            raise RCCError(f"the file's {len(streams)} streams do not fit the model ({error!r})") from None
        return _levels(output["x_hat"], height, width)

    def forward(self, pixels: Pixels, quality: int) -> tuple[float, Tensor]:
        """Return the bits by the likelihoods, and the levels as ``decompress`` does."""
        output = self.model(self._padded(pixels), *self._rate(quality))
        bits = -sum(float(part.cpu().double().log2().sum()) for part in output["likelihoods"].values())
        return bits, _levels(output["x_hat"], *pixels.shape[:2])

    def _rate(self, quality: int) -> tuple[int, ...]:
        return (quality,) if self.qualities else ()

    def _padded(self, pixels: Pixels) -> Tensor:
        """Repeating the edge costs far fewer bits than a black border."""
        x = torch.tensor(pixels).permute(2, 0, 1)[None] / 255
        x = F.pad(x, (0, -x.shape[3] % self._multiple, 0, -x.shape[2] % self._multiple), "replicate")
        return x.to(next(self.model.parameters()))

    def _shape(self, rows: int, columns: int) -> Any:
        """Return the ``shape`` that ``compress`` gave, for a picture of so many multiples. Files do not store it."""
        if hasattr(self.model, "downsampling_factor") and not hasattr(self.model, "latent_codec"):
            return rows, columns
        return _scaled(*self._probed_shapes, {1: 1, 2: rows, 3: columns})

    @cached_property
    def _probed_shapes(self) -> tuple[Any, Any]:
        """Latent codecs nest their shapes freely. Two small pictures show which numbers follow which side."""
        like = next(self.model.parameters())
        small, large = (
            self.model.compress(like.new_zeros(1, 3, rows * self._multiple, columns * self._multiple), *self._rate(1))
            for rows, columns in ((1, 1), (2, 3))
        )
        return small["shape"], large["shape"]


def _scaled(small: Any, large: Any, factors: dict[int, int]) -> Any:
    if isinstance(small, dict):
        return {key: _scaled(small[key], large[key], factors) for key in small}
    if isinstance(small, Sequence):
        return tuple(_scaled(*pair, factors) for pair in zip(small, large, strict=True))
    return small * factors[large // small]


def _levels(x_hat: Tensor, height: int, width: int) -> Tensor:
    levels = x_hat[0, :, :height, :width].permute(1, 2, 0).cpu().float().clamp(0, 1) * 255
    if levels.sum().isnan():
        raise RCCError("the model's output holds NaN, so there is no picture")
    return levels
