"""Noticing cheaply that tensors have changed, even through ``.data``, which leaves no other trace."""

import hashlib
from collections.abc import Iterator, Sequence
from functools import cache

import torch
from torch import Tensor

from torch_rcc.support.binary import crc32
from torch_rcc.support.devices import bytes_of

_ROW_WORDS = 1 << 12
_MOST_BYTES_AT_ONCE = 1 << 25  # unless one tensor has more. The sums need three times as much memory


def checksum_of(tensors: Sequence[Tensor]) -> bytes:
    """Return a digest of the tensors' shapes, dtypes, devices and values, which means nothing in another process.

    An accelerator reduces its tensors where they are, and is waited for once.
    """
    digest = hashlib.blake2b(repr([(x.shape, x.dtype, x.device) for x in tensors]).encode(), digest_size=16)
    by_device: dict[torch.device, list[Tensor]] = {}
    for x in tensors:
        if not x.is_meta and x.numel():
            by_device.setdefault(x.device, []).append(bytes_of(_dense(x)))
    for device, parts in by_device.items():
        if device.type == "cpu":
            digest.update(repr([crc32(part.numpy().data) for part in parts]).encode())
        else:
            digest.update(torch.cat([_row_sums(group) for group in _groups(parts)]).cpu().numpy().data)
    return digest.digest()


def _dense(x: Tensor) -> Tensor:
    if x.is_quantized:
        return x.dequantize()
    return x if x.layout == torch.strided else x.to_dense()


def _groups(parts: list[Tensor]) -> Iterator[list[Tensor]]:
    group, size = list[Tensor](), 0
    for part in parts:
        if group and size + len(part) > _MOST_BYTES_AT_ONCE:
            yield group
            group, size = [], 0
        group.append(part)
        size += len(part)
    yield group


def _row_sums(parts: list[Tensor]) -> Tensor:
    """Return a sum, modulo 2**64, for each row of 32-bit words. Each word has a factor, so a swap shows too."""
    padding = parts[0].new_zeros(-sum(map(len, parts)) % (4 * _ROW_WORDS))
    rows = torch.cat([*parts, padding]).view(torch.int32).view(-1, _ROW_WORDS)
    return (rows * _factors(rows.device)).sum(1)


@cache
def _factors(device: torch.device) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return (torch.randint(1 << 62, (_ROW_WORDS,), generator=generator, device="cpu") | 1).to(device)
