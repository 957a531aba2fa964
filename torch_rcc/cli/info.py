"""``torch-rcc info``: describing files from their headers. Without ``--model``, torch is not imported."""

import json
import math
from typing import Any

from torch_rcc.checkpoints.flags import ModelFlags
from torch_rcc.cli.jobs import RCC_FILES, STANDARD_STREAM, find_inputs
from torch_rcc.codecs.diffusion.file import DiffusionHeader
from torch_rcc.codecs.diffusion.schedule import snr_of
from torch_rcc.codecs.image.container import DIFFUSION_MAGIC, Container, read_container
from torch_rcc.codecs.loading import diffusion_codec_for, is_diffusion
from torch_rcc.coding.header import Header
from torch_rcc.coding.table import TABLE
from torch_rcc.errors import RCCError, cause_of
from torch_rcc.support import terminal
from torch_rcc.support.binary import Cursor
from torch_rcc.zoo.shipped import FINGERPRINTS


def _coding_of(stream: bytes) -> dict[str, Any]:
    try:
        header = Header.read(Cursor(stream, "stream"))
    except RCCError:
        return {}
    settings = {name: vars(header.settings)[name] for name in TABLE[header.settings.method].settings}
    return {"channel": header.kind, "method": header.settings.method, "settings": settings}


def describe(container: Container) -> dict[str, Any]:
    size, fingerprint = len(container.pack()), container.fingerprint.hex()
    streams = [
        {
            "bytes": sum(map(len, parts)),
            **({"outline": True} if container.is_outlined and not number else _coding_of(parts[0])),
        }
        for number, parts in enumerate(zip(*container.tiles, strict=True))
    ]
    return {
        "version": container.version,
        "width": container.width,
        "height": container.height,
        "colour": container.colour,
        "tiles": len(container.tiles),
        "model": FINGERPRINTS.get(fingerprint),
        "fingerprint": fingerprint,
        "quality": container.quality or None,
        "seed": container.seed,
        "arguments": container.arguments,
        "bytes": size,
        "bpp": 8 * size / (container.width * container.height),
        "streams": streams,
        "extras": {name: len(data) for name, data in container.extras.items()},
    }


def describe_diffusion(data: bytes, model: str | None) -> dict[str, Any]:
    """Describe a diffusion file. Its size is None if that is the model's own, and no ``model`` is named."""
    header, _ = DiffusionHeader.split(data)
    size = diffusion_codec_for(model, ModelFlags()).size_in(header) if model else header.size
    return {
        "version": 1,
        "width": size[0] if size else None,
        "height": size[1] if size else None,
        "colour": "grey" if header.is_grey else "colour",
        "model": model,
        "steps": len(header.levels),
        "snr_db": round(10 * math.log10(snr_of(header.last_level)), 2),
        "bytes": len(data),
        "bpp": 8 * len(data) / math.prod(size) if size else None,
    }


def _lines_of_diffusion(file: dict[str, Any]) -> list[str]:
    size = f"{file['width']} x {file['height']}" if file["width"] else "of the model's own size"
    return [
        f"format    diffusion, version {file['version']}",
        f"picture   {size}, {file['colour']}",
        f"model     {file['model'] or 'a diffusion model, which the file does not name'}",
        f"steps     {file['steps']} in the whole file, to an SNR of {file['snr_db']} dB",
        f"size      {file['bytes']} bytes" + (f", {file['bpp']:.4f} bpp" if file["bpp"] else ""),
    ]


def _lines_of(file: dict[str, Any]) -> list[str]:
    if "steps" in file:
        return _lines_of_diffusion(file)
    model = f"{file['model'] or 'not a shipped one'}, fingerprint {file['fingerprint']}"
    lines = [
        f"format    version {file['version']}",
        f"picture   {file['width']} x {file['height']}, {file['colour']}, tiles: {file['tiles']}",
        f"model     {'none is needed' if 'pixels' in file['extras'] else model}",
        f"quality   {'lossless' if 'pixels' in file['extras'] else file['quality'] or 'fixed by the model'}",
        f"seed      {file['seed']}",
        f"size      {file['bytes']} bytes, {file['bpp']:.4f} bpp",
    ]
    lines += [f"argument  {name} = {json.dumps(value)}" for name, value in file["arguments"].items()]
    for number, stream in enumerate(file["streams"]):
        coding = "the outline of the others" if "outline" in stream else "not a channel string"
        if "method" in stream:
            settings = ", ".join(f"{name} {value}" for name, value in stream["settings"].items())
            coding = f"{stream['channel']} channel, method {stream['method']}"
            if settings:
                coding += f" ({settings})"
        if stream["bytes"]:
            lines.append(f"stream {number:<2} {8 * stream['bytes']} bits, {coding}")
    lines += [f"extra     {8 * size} bits, {name}" for name, size in file["extras"].items()]
    payload = sum(stream["bytes"] for stream in file["streams"]) + sum(file["extras"].values())
    return [*lines, f"overhead  {file['bytes'] - payload} bytes"]


def describe_files(arguments: list[str], as_json: bool, model: str | None = None) -> bool:
    """Print a description of each file, and return whether all could be read."""
    if model and not is_diffusion(model):
        raise RCCError("info takes --model only as diffusers:NAME; any other file describes itself")
    inputs, described = find_inputs(arguments, RCC_FILES), []
    for remark in inputs.remarks:
        terminal.note(remark)
    for message in inputs.errors:
        terminal.fail(message)
    for source in inputs.files:
        try:
            with source.open() as file:
                start = file.read(len(DIFFUSION_MAGIC))
                if start == DIFFUSION_MAGIC:
                    fields = describe_diffusion(start + file.read(), model)
                else:
                    fields = describe(read_container(file, start))
            described.append({"path": str(source.path or STANDARD_STREAM), **fields})
        except (RCCError, OSError, MemoryError) as error:
            terminal.fail(f"{source}: {cause_of(error)}")
            continue
        if not as_json:
            terminal.show(source, *(f"  {line}" for line in _lines_of(described[-1])))
    if as_json:
        terminal.show(*json.dumps(described, indent=1).splitlines())
    return len(described) == len(inputs.files) and not inputs.errors
