"""All that is printed. Names come from users' disks, so they are escaped before a terminal can act on them."""

import os
import sys
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TextIO

from tqdm import tqdm

# Controls, bytes that were not valid in a file name, line separators, and the marks that reorder a line.
_ESCAPED_CATEGORIES = ("Cc", "Cs", "Zl", "Zp")
_REORDERING = {*map(chr, range(0x202A, 0x202F)), *map(chr, range(0x2066, 0x206A))}


@dataclass(frozen=True)
class OutputSettings:
    """How much this process prints. The default suits a library."""

    quiet: bool = False
    shows_tiles: bool = False


_settings_stack = [OutputSettings()]


def output_settings() -> OutputSettings:
    return _settings_stack[-1]


@contextmanager
def using_settings(how: OutputSettings) -> Iterator[None]:
    _settings_stack.append(how)
    try:
        yield
    finally:
        _settings_stack.pop()


def ignore_library_warnings() -> None:
    """Set the filters of a process that is ours. Libraries warn of odd pictures, for which we have our own notes."""
    warnings.filterwarnings("ignore", module="PIL|pillow|tifffile")
    warnings.filterwarnings("ignore", "`torch.jit.script`")  # from importing CompressAI; users cannot act on it


def printable(text: object) -> str:
    """Return one line in which every character is shown, and none is obeyed."""
    return "".join(map(_shown, str(text)))


def _shown(character: str) -> str:
    if "\udc80" <= character <= "\udcff":  # how Python holds a byte that is not UTF-8
        return f"\\x{ord(character) - 0xDC00:02x}"
    if unicodedata.category(character) in _ESCAPED_CATEGORIES or character in _REORDERING:
        return character.encode("unicode_escape").decode()
    return character


def show(*lines: object, stream: TextIO | None = None) -> None:
    """Print what was asked for, even when quiet. A reader that has left does not stop the work."""
    stream = stream or sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    text = "\n".join(map(printable, lines)).encode(encoding, "backslashreplace").decode(encoding)
    try:
        tqdm.write(text, stream)
        stream.flush()
    except BrokenPipeError:
        silence(stream)


def silence(stream: TextIO) -> None:
    """Point a broken pipe at nothing, so that Python's last flush does not fail too."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def say(*lines: object, stream: TextIO | None = None) -> None:
    if not output_settings().quiet:
        show(*lines, stream=stream)


def log(line: object) -> None:
    say(line, stream=sys.stderr)


def note(message: object) -> None:
    log(f"torch-rcc: note: {message}")


def fail(message: object) -> None:
    show(f"torch-rcc: error: {message}", stream=sys.stderr)


def bar(items: Iterable[Any] | None = None, *, wanted: bool = True, **options: Any) -> Any:
    """Return a progress bar that shows on a terminal, and leaves no trace."""
    return tqdm(items, leave=False, disable=None if wanted and not output_settings().quiet else True, **options)
