"""Telling in four bytes whether a decoder has the encoder's model."""

import hashlib
import zlib

from torch import Tensor, nn

from torch_rcc.channels.layer import coding_layers
from torch_rcc.codec.container import FINGERPRINT_BYTES, VERSION
from torch_rcc.zoo.state_dicts import TABLES
from torch_rcc.zoo.structure import bare_layers


def fingerprint(model: nn.Module, version: int = VERSION) -> bytes:
    """Return a digest of all that a decoder must share with the encoder. Version 1 sees no layer without weights."""
    digest = hashlib.sha256()
    for name, value in sorted(model.state_dict().items()):
        if not name.endswith(TABLES):
            if (mask := _mask_of(model, name)) is not None:
                value = value * mask + 0.0  # CompressAI zeroes these weights on first use; -0.0 + 0.0 is 0.0
            digest.update(name.encode())
            digest.update(value.detach().cpu().float().contiguous().numpy().astype("<f4", copy=False).data)
    digest.update(" ".join(layer.kind for layer in coding_layers(model)).encode())
    layers = zlib.crc32("\n".join(bare_layers(model)).encode()) if version > 1 else 0
    return (int.from_bytes(digest.digest()[:FINGERPRINT_BYTES]) ^ layers).to_bytes(FINGERPRINT_BYTES)


def _mask_of(model: nn.Module, name: str) -> Tensor | None:
    owner, _, leaf = name.rpartition(".")
    layer = model.get_submodule(owner)
    mask = getattr(layer, "mask", None) if leaf == "weight" else None
    return mask if isinstance(mask, Tensor) else None
