"""Describing a file from its headers. Nothing here imports torch, so the answer is quick."""

from pathlib import Path

from torch_rcc.binary import Cursor
from torch_rcc.codec.container import Container, read_container_file
from torch_rcc.coding.header import Header
from torch_rcc.errors import RCCError, report_failure
from torch_rcc.zoo.shipped import FINGERPRINTS


def _coding_of(stream: bytes) -> str:
    try:
        header = Header.read(Cursor(stream, "stream"))
    except RCCError:
        return "not a channel string"
    settings = header.settings
    details = {"dither": "", "trellis": f" (effort {settings.effort})"}.get(
        settings.method, f" (chunk_bits {settings.chunk_bits}, extra_bits {settings.extra_bits})"
    )
    return f"{header.kind} channel, method {settings.method}{details}"


def describe(container: Container) -> list[str]:
    size, fingerprint = len(container.pack()), container.fingerprint.hex()
    lines = [
        f"format    version {container.version}",
        f"picture   {container.width} x {container.height}, {container.colour}, tiles: {len(container.tiles)}",
        f"model     {FINGERPRINTS.get(fingerprint, 'not a shipped one')}, fingerprint {fingerprint}",
        f"quality   {container.quality or 'fixed by the model'}",
        f"seed      {container.seed}",
        f"size      {size} bytes, {8 * size / (container.width * container.height):.4f} bpp",
    ]
    for number, streams in enumerate(zip(*container.tiles, strict=True)):
        coding = "the outline of the others" if container.is_outlined and not number else _coding_of(streams[0])
        lines.append(f"stream {number:<2} {8 * sum(map(len, streams))} bits, {coding}")
    lines += [f"extra     {8 * len(data)} bits, {name}" for name, data in container.extras.items()]
    payload = sum(len(stream) for tile in container.tiles for stream in tile) + sum(map(len, container.extras.values()))
    return [*lines, f"overhead  {size - payload} bytes"]


def describe_files(paths: list[Path]) -> bool:
    """Print each file's description. Return whether all could be read."""
    succeeded = True
    for path in paths:
        try:
            print(path, *describe(read_container_file(path)), sep="\n  ")
        except (RCCError, OSError) as error:
            report_failure(path, error)
            succeeded = False
    return succeeded
