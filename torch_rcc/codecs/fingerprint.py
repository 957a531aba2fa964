"""Telling in four bytes whether a decoder has the encoder's model."""

import hashlib
import zlib
from collections.abc import Iterator

from torch import Tensor, nn

from torch_rcc.adapter import PreparedModel
from torch_rcc.channels.gate_weights import with_gates_of_version_3
from torch_rcc.channels.layer import coding_layers
from torch_rcc.checkpoints.state_dicts import TABLES
from torch_rcc.checkpoints.structure import bare_layers, text_settings
from torch_rcc.codecs.image.container import FINGERPRINT_BYTES, VERSION
from torch_rcc.support.copies import has_wrappers, without_wrappers

_MOST_DIGESTS = 64
_digests: dict[tuple[bytes, str], bytes] = {}  # by the checksum of the weights, and the kinds of channel


def fingerprint(model: nn.Module, version: int = VERSION) -> bytes:
    """Return a digest of all that a decoder must share with the encoder.

    Version 1 sees no layer without weights, and version 2 no setting that is text. Wrappers make no difference.
    """
    return _fingerprint(without_wrappers(model) if has_wrappers(model) else model, version)


def fingerprint_of(prepared: PreparedModel, version: int = VERSION) -> bytes:
    """Return ``fingerprint`` of a prepared model. It reads the weights only if they are new."""
    return prepared.once(("fingerprint", version), lambda: _fingerprint(prepared.source, version, prepared.checksum))


def fingerprint_with_wrappers(model: nn.Module, version: int) -> str | None:
    """Return, in hex, the other fingerprint that release 0.2 gave a wrapped or compiled model. None if it is plain."""
    return _fingerprint(model, version).hex() if has_wrappers(model) else None


def _fingerprint(model: nn.Module, version: int, checksum: bytes | None = None) -> bytes:
    lines = [*bare_layers(model), *(text_settings(model) if version > 2 else ())]
    layers = zlib.crc32("\n".join(lines).encode()) if version > 1 else 0
    return (int.from_bytes(_digest(model, checksum)[:FINGERPRINT_BYTES]) ^ layers).to_bytes(FINGERPRINT_BYTES)


def _digest(model: nn.Module, checksum: bytes | None) -> bytes:
    """Return the SHA-256 of the model's weights and kinds of channel. It is remembered under any ``checksum``."""
    kinds = " ".join(layer.kind for layer in coding_layers(model))
    if checksum and (known := _digests.get((checksum, kinds))):
        return known
    digest = hashlib.sha256()
    for part in _parts(model):
        digest.update(part)
    digest.update(kinds.encode())
    if checksum:
        if len(_digests) >= _MOST_DIGESTS:
            _digests.clear()
        _digests[checksum, kinds] = digest.digest()
    return digest.digest()


def _parts(model: nn.Module) -> Iterator[bytes | memoryview]:
    layers = dict(model.named_modules(remove_duplicate=False))
    for name, value in sorted(with_gates_of_version_3(model.state_dict()).items()):
        if not name.endswith(TABLES):
            owner, _, leaf = name.rpartition(".")
            if leaf == "weight" and isinstance(mask := getattr(layers.get(owner), "mask", None), Tensor):
                value = value * mask + 0.0  # CompressAI zeroes these weights on first use; -0.0 + 0.0 is 0.0
            yield name.encode()
            yield value.detach().cpu().float().contiguous().numpy().astype("<f4", copy=False).data
