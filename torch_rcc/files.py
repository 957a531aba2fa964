"""Writing files so that a crash leaves the old contents or the new, never a part."""

import os
import secrets
from pathlib import Path

from torch_rcc.errors import RCCError


def refuse_existing(path: Path) -> None:
    if os.path.lexists(path):
        raise RCCError(f"{path} already exists; use --force to overwrite it")


def write_atomically(path: Path, data: bytes, *, overwrite: bool) -> None:
    """Write ``data`` beside ``path``, then give it that name in one step."""
    if path.is_dir():
        raise RCCError(f"{path} is a folder, so a file cannot be written there")
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{secrets.token_hex(6)}.partial")
    try:
        with partial.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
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
