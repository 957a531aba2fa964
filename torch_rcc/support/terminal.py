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
    shows_progress: bool = False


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
    """Hide libraries' warnings in a process that we own. We have our own notes for the odd pictures they warn of."""
    warnings.filterwarnings("ignore", module="PIL|pillow|tifffile|huggingface_hub|diffusers")
    warnings.filterwarnings("ignore", "`torch.jit.script`")  # from importing CompressAI; users cannot act on it


def counted(count: int, noun: str) -> str:
    """Return words such as "1 photo" or "2,000 photos"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def printable(text: object) -> str:
    """Return ``text`` as one line, with every character that a terminal would act on escaped."""
    return "".join(map(_escaped, str(text)))


def _escaped(character: str) -> str:
    if "\udc80" <= character <= "\udcff":  # how Python holds a byte that is not UTF-8
        return f"\\x{ord(character) - 0xDC00:02x}"
    if unicodedata.category(character) in _ESCAPED_CATEGORIES or character in _REORDERING:
        return character.encode("unicode_escape").decode()
    return character


def show(*lines: object, stream: TextIO | None = None) -> None:
    """Print ``lines``, even when quiet. A broken pipe does not stop the work."""
    stream = stream or sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    text = "\n".join(map(printable, lines)).encode(encoding, "backslashreplace").decode(encoding)
    try:
        tqdm.write(text, stream)
        stream.flush()
    except BrokenPipeError:
        silence(stream)


def silence(stream: TextIO) -> None:
    """Redirect a broken pipe to the null device, so that Python's last flush does not fail too."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def say(*lines: object, stream: TextIO | None = None) -> None:
    """Print ``lines``, unless quiet."""
    if not output_settings().quiet:
        show(*lines, stream=stream)


def log(line: object) -> None:
    """Print ``line`` to standard error, unless quiet."""
    say(line, stream=sys.stderr)


def note(message: object) -> None:
    log(f"torch-rcc: note: {message}")


def fail(message: object) -> None:
    """Print an error, even when quiet. This neither raises nor exits."""
    show(f"torch-rcc: error: {message}", stream=sys.stderr)


def bar(items: Iterable[Any] | None = None, *, wanted: bool = True, **options: Any) -> Any:
    """Return a progress bar that shows on a terminal, and leaves no trace."""
    return tqdm(items, leave=False, disable=None if wanted and not output_settings().quiet else True, **options)
