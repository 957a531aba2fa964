"""Writing files so that a crash leaves the old contents or the new, never a part."""

import errno
import os
import secrets
import stat
import time
from contextlib import suppress
from pathlib import Path

from torch_rcc.errors import RCCError

_READER_WAIT_SECONDS = 10


def is_stream(path: Path) -> bool:
    """Tell whether ``path`` leads to a pipe or a character device, which has no contents to lose."""
    try:
        mode = path.stat().st_mode
    except (OSError, ValueError):
        return False
    return stat.S_ISFIFO(mode) or stat.S_ISCHR(mode)


def is_taken(path: Path) -> bool:
    """Tell whether ``path`` exists, even as a broken link. A pipe or a character device does not count."""
    return os.path.lexists(path) and not is_stream(path)


def refuse_existing(path: Path) -> None:
    if is_taken(path):
        raise RCCError(f"{path} already exists; use --force to overwrite it")


def write_atomically(path: Path, data: bytes, *, overwrite: bool) -> None:
    """Write ``data`` beside ``path``, then give it that name in one step. Any ``OSError`` names ``path``.

    A file that is replaced keeps its permissions. A link is followed, and a pipe or a device is written into.
    """
    try:
        if is_stream(path):
            _write_to_stream(path, data)
        elif path.is_dir():
            raise RCCError(f"{path} is a folder, so a file cannot be written there")
        elif overwrite:
            _replace(Path(os.path.realpath(path)), data)
        else:
            _write_beside(path, data, None, overwrite=False)
    except OSError as error:
        cause = "a folder in its path is a file" if error.errno == errno.EEXIST else error.strerror or str(error)
        raise OSError(error.errno, cause, str(path)) from None


def _replace(path: Path, data: bytes) -> None:
    try:
        old = path.stat()
    except FileNotFoundError:
        old = None
    if old is not None and not stat.S_ISREG(old.st_mode):
        raise RCCError(f"{path} is a disk or a socket, and is left alone")
    _write_beside(path, data, old, overwrite=True)


def _write_beside(path: Path, data: bytes, old: os.stat_result | None, overwrite: bool) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial, mode = path.with_name(f".{secrets.token_hex(6)}.partial"), 0o600 if old else 0o666
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            with suppress(OSError, AttributeError):  # only root can give a file away, and Windows has no owners
                os.chown(partial, -1, old.st_gid)
                os.chown(partial, old.st_uid, -1)
            with suppress(PermissionError):  # a file system without permissions
                partial.chmod(stat.S_IMODE(old.st_mode))
        if overwrite:
            partial.replace(path)
        else:
            _rename_unless_taken(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def _rename_unless_taken(partial: Path, path: Path) -> None:
    try:
        os.link(partial, path)  # fails if the name is taken, with no gap for another process
    except OSError:  # taken, or a file system without links
        refuse_existing(path)
        partial.replace(path)


def _write_to_stream(path: Path, data: bytes) -> None:
    can_poll = path.is_fifo() and hasattr(os, "O_NONBLOCK")  # on Windows, a pipe with no reader fails at once
    with os.fdopen(_open_pipe(path), "wb") if can_poll else path.open("wb") as file:
        file.write(data)


def _open_pipe(path: Path) -> int:
    """Return a pipe's descriptor once it has a reader. A plain ``open`` could wait for ever, and hold up a batch."""
    deadline = time.monotonic() + _READER_WAIT_SECONDS
    while True:
        try:
            descriptor = os.open(path, os.O_WRONLY | os.O_NONBLOCK)
        except OSError as error:
            if error.errno != errno.ENXIO:
                raise
            if time.monotonic() > deadline:
                raise OSError(errno.ENXIO, "it is a pipe that nothing reads") from None
            time.sleep(0.02)
        else:
            os.set_blocking(descriptor, True)
            return descriptor
