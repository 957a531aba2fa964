"""Compressing and decompressing many files in one call. One bad file does not stop the rest."""

import os
import sys
from collections import Counter
from collections.abc import Callable, Collection
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from tqdm import tqdm

from torch_rcc.codec.container import read_container_file
from torch_rcc.codec.image_files import IMAGE_SUFFIXES, find_files, image_bytes, output_format, read_picture
from torch_rcc.errors import RCCError, report_failure
from torch_rcc.files import refuse_existing, write_atomically
from torch_rcc.zoo.shipped import DEFAULT_MODEL, FINGERPRINTS
from torch_rcc.zoo.source import ModelFlags

if TYPE_CHECKING:
    from torch_rcc.codec.image_codec import ImageCodec


class Job(NamedTuple):
    source: Path
    target: Path


class _BadModel(Exception):
    """Stops the whole batch, since every file would fail alike."""


def plan_jobs(inputs: list[Path], output: str, suffixes: Collection[str], new_suffix: str) -> list[Job]:
    """Give every input its own output path. A folder's tree is kept."""
    folder = Path(output)
    names_a_file = bool(folder.suffix) and not folder.is_dir() and not output.endswith(("/", os.sep))
    if names_a_file and len(inputs) == 1 and not inputs[0].is_dir():
        return [Job(inputs[0], folder)]
    if folder.is_file() or (names_a_file and folder.suffix.lower() == new_suffix):
        raise RCCError(f"{output} names a file; for several inputs, -o must be a folder")
    names: dict[Path, Path] = {}
    for path in inputs:
        names |= (
            {file: file.relative_to(path) for file in find_files(path, suffixes)}
            if path.is_dir()
            else {path: Path(path.name)}
        )

    def key(name: Path) -> str:
        return str(name).casefold()  # some file systems ignore case

    stems = Counter(key(name.with_suffix("")) for name in names.values())
    jobs, taken = [], set[str]()
    for source, name in names.items():
        # Where a.png and a.jpg meet, they become a.png.rcc and a.jpg.rcc.
        stem = name.with_suffix("") if stems[key(name.with_suffix(""))] == 1 or new_suffix != ".rcc" else name
        target, number = Path(f"{stem}{new_suffix}"), 1
        while key(target) in taken:
            number += 1
            target = Path(f"{stem}-{number}{new_suffix}")
        taken.add(key(target))
        jobs.append(Job(source, folder / target))
    return jobs


def _codec_loader(flags: ModelFlags) -> Callable[[str], "ImageCodec"]:
    @cache
    def load(model: str) -> "ImageCodec":
        # Imported late, so that a bad input is refused before torch has loaded.
        from torch_rcc.codec.image_codec import ImageCodec

        try:
            return ImageCodec(flags.load(model))
        except RCCError as error:
            raise _BadModel(error) from None

    return load


def _run(jobs: list[Job], force: bool, convert: Callable[[Job], tuple[bytes, str]]) -> bool:
    sources, succeeded = {job.source.resolve() for job in jobs}, True
    for job in tqdm(jobs, unit="file", leave=False, disable=None if len(jobs) > 1 else True):
        try:
            if job.target.resolve() in sources:
                raise RCCError(f"the output {job.target} is an input, and would be lost")
            if not force:
                refuse_existing(job.target)
            data, summary = convert(job)
            write_atomically(job.target, data, overwrite=force)
            tqdm.write(f"{job.source} -> {job.target}: {summary}")
        except _BadModel as error:
            raise RCCError(str(error)) from None
        except (RCCError, OSError) as error:
            with tqdm.external_write_mode():
                report_failure(job.source, error)
            succeeded = False
    return succeeded


def compress_files(
    inputs: list[Path],
    output: str,
    model: str | None,
    flags: ModelFlags,
    force: bool,
    choices: dict[str, Any],
) -> bool:
    """``choices`` are arguments of ``ImageCodec.encode``. Return whether every file was written."""
    load = _codec_loader(flags)

    def convert(job: Job) -> tuple[bytes, str]:
        picture, codec = read_picture(job.source), load(model or DEFAULT_MODEL)
        from torch_rcc.codec.rates import highest_quality  # late, as the codec is

        fixed_rate = choices["quality"] is not None and not highest_quality(codec.model)
        for note in (*picture.notes, *["the model has one rate, so --quality has no effect"] * fixed_rate):
            tqdm.write(f"torch-rcc: note: {job.source}: {note}", sys.stderr)
        data = codec.encode(picture, **choices)
        return data, f"{len(data):,} bytes, {8 * len(data) / picture.pixels[..., 0].size:.3f} bpp"

    return _run(plan_jobs(inputs, output, IMAGE_SUFFIXES, ".rcc"), force, convert)


def decompress_files(inputs: list[Path], output: str, model: str | None, flags: ModelFlags, force: bool) -> bool:
    load = _codec_loader(flags)

    def convert(job: Job) -> tuple[bytes, str]:
        file_format, container = output_format(job.target), read_container_file(job.source)
        image = load(model or FINGERPRINTS.get(container.fingerprint.hex(), DEFAULT_MODEL)).decode(container)
        return image_bytes(image, file_format), f"{image.width} x {image.height}"

    return _run(plan_jobs(inputs, output, [".rcc"], ".png"), force, convert)
