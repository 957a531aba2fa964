"""Which files a command reads, and the name of each one's output."""

import io
import os
import sys
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO, NamedTuple

from torch_rcc.codecs.image.container import MAGIC
from torch_rcc.errors import RCCError, cause_of
from torch_rcc.pictures.finding import USUAL_SUFFIXES, Listing, list_folder, why_no_picture
from torch_rcc.support.files import is_stream

STANDARD_STREAM = "-"


class FileKind(NamedTuple):
    """A kind of file that a command reads. ``objection`` returns why a file in a folder is not one, or None."""

    title: str
    objection: Callable[[Path], str | None]


def _why_no_rcc(path: Path) -> str | None:
    if path.suffix.lower() == ".rcc":
        return None
    try:
        with path.open("rb") as file:
            return None if file.read(len(MAGIC)) == MAGIC else "not an .rcc file"
    except OSError as error:
        return cause_of(error)


PICTURES, RCC_FILES = FileKind("images", why_no_picture), FileKind(".rcc files", _why_no_rcc)


class InputFile(NamedTuple):
    """One file that a command reads.

    ``name`` is its path below the folder that was given. Standard input has no ``path``, and has ``data``.
    """

    path: Path | None
    name: Path
    data: bytes = b""

    def __str__(self) -> str:
        return "standard input" if self.path is None else str(self.path)

    def open(self) -> BinaryIO:
        return io.BytesIO(self.data) if self.path is None else self.path.open("rb")


class Job(NamedTuple):
    """One input and the path of its output. ``target`` is None for standard output."""

    source: InputFile
    target: Path | None


@dataclass
class FoundInputs:
    """The files that a command will read. ``remarks`` say what was skipped, and ``errors`` what was unreadable."""

    files: list[InputFile] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)

    def add(self, listing: Listing) -> None:
        self.files += [InputFile(path, path.relative_to(listing.folder)) for path in listing.files]
        self.remarks += listing.remarks()
        self.errors += [f"{path}: {cause}" for path, cause in listing.unreadable.items()]


def is_folder(argument: str) -> bool:
    return argument != STANDARD_STREAM and os.path.isdir(argument)  # noqa: PTH112 (Path's raises on a long name)


def find_inputs(arguments: list[str], kind: FileKind) -> FoundInputs:
    """Expand files, folders and ``-`` into a list of files, without repeats. Standard input is read at once."""
    inputs = FoundInputs()
    for argument in dict.fromkeys(arguments):
        if argument == STANDARD_STREAM:
            if sys.stdin is None or sys.stdin.isatty():
                raise RCCError("- stands for standard input, and nothing is piped into it")
            inputs.files.append(InputFile(None, Path("stdin"), sys.stdin.buffer.read()))
        elif not is_folder(argument):
            inputs.files.append(InputFile(Path(argument), Path(Path(argument).name or "unnamed")))
        else:
            try:
                inputs.add(list_folder(Path(argument), *kind))
            except RCCError as error:
                inputs.errors.append(str(error))
    inputs.files = list({each.path: each for each in inputs.files}.values())
    return inputs


def plan_jobs(files: list[InputFile], output: str, is_single: bool, suffix: str) -> list[Job]:
    """Give every input its own output. ``is_single`` says that one file was named. A folder's tree is kept."""
    if output == STANDARD_STREAM:
        if not is_single:
            raise RCCError("standard output takes one file; for several inputs, -o must be a folder")
        return [Job(files[0], None)]
    folder = Path(output)
    is_there = folder.is_file() or is_stream(folder)
    names_a_file = is_there or (bool(folder.suffix) and not folder.is_dir() and not output.endswith(("/", os.sep)))
    if names_a_file and is_single:
        return [Job(files[0], folder)]
    if is_there or (names_a_file and folder.suffix.lower() == suffix):
        raise RCCError(f"{output} names a file; for several inputs, -o must be a folder")
    return [Job(file, folder / name) for file, name in zip(files, _output_names(files, suffix), strict=True)]


def _key(name: Path) -> str:
    return str(name).casefold()  # some file systems ignore case


def _output_names(files: list[InputFile], suffix: str) -> list[Path]:
    """Return a distinct output name for each file.

    Where a.png and a.jpg clash, they become a.png.rcc and a.jpg.rcc. Beside a.psd, a.png keeps the short name.
    """

    def is_usual(name: Path) -> bool:
        return name.suffix.lower() in (*USUAL_SUFFIXES, ".rcc")

    stems = Counter(_key(file.name.with_suffix("")) for file in files)
    usual_stems = Counter(_key(file.name.with_suffix("")) for file in files if is_usual(file.name))
    names, taken = {}, set[str]()
    for number, (_, name, _) in sorted(enumerate(files), key=lambda pair: not is_usual(pair[1].name)):
        is_alone = (usual_stems if is_usual(name) else stems)[_key(name.with_suffix(""))] == 1
        stem = name.with_suffix("") if is_alone or suffix != ".rcc" else name
        target, copy = Path(f"{stem}{suffix}"), 1
        while _key(target) in taken:
            copy += 1
            target = Path(f"{stem}-{copy}{suffix}")
        taken.add(_key(target))
        names[number] = target
    return [names[number] for number in range(len(files))]
