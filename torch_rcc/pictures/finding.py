"""Finding the files in a folder, and saying what is passed over."""

import os
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from torch_rcc.errors import RCCError, cause_of
from torch_rcc.support.terminal import note


def _suffixes(names: str) -> frozenset[str]:
    return frozenset(f".{name}" for name in names.split())


# These are taken by name, so that a damaged one is an error. Any other file is taken by its first bytes.
USUAL_SUFFIXES = _suffixes(
    "apng avif bmp gif heic heif jfif jp2 jpe jpeg jpg mpo pbm pgm png pnm ppm tga tif tiff webp"
)
_RARE_SUFFIXES = _suffixes("hif j2c j2k jpx jxl qoi")
_RAW_SUFFIXES = _suffixes("3fr arw cr2 cr3 dcr dng erf iiq kdc mef mos nef nrw orf pef raf rw2 sr2 srf srw")
_MOST_NAMED = 20
NOT_A_PICTURE = "not a picture"


@dataclass
class Listing:
    """The files that were found under a folder.

    ``passed`` holds what was passed over, by reason. ``unreadable`` holds the folders that could not be listed.
    """

    folder: Path
    files: list[Path] = field(default_factory=list)
    passed: dict[str, list[Path]] = field(default_factory=lambda: defaultdict(list))
    unreadable: dict[Path, str] = field(default_factory=dict)

    def remarks(self) -> list[str]:
        lines = []
        for reason, paths in self.passed.items():
            names = [str(path.relative_to(self.folder)) for path in paths[:_MOST_NAMED]]
            more = f", and {len(paths) - len(names):,} more" if len(paths) > len(names) else ""
            lines.append(f"{self.folder}: passed over {len(paths):,} ({reason}): {', '.join(names)}{more}")
        return lines


def list_folder(folder: Path, kind: str, objection: Callable[[Path], str | None]) -> Listing:
    """List the files under ``folder``, following links.

    ``objection`` returns why a file is to be passed over, or None. ``kind`` is what errors call the wanted files.
    """
    if not folder.is_dir():
        raise RCCError(f"{folder} is not a folder")
    listing = Listing(folder)
    _walk(folder, {os.path.realpath(folder)}, listing, objection)
    if folder in listing.unreadable:
        raise RCCError(f"cannot read {folder}: {listing.unreadable[folder]}")
    if not listing.files:
        others = sum(map(len, listing.passed.values())) + len(listing.unreadable)
        passed = f"; passed over {others:,} other files" if others else ""
        raise RCCError(f"{folder} holds no {kind}{passed}")
    return listing


def _walk(folder: Path, ancestors: set[str], listing: Listing, objection: Callable[[Path], str | None]) -> None:
    try:
        entries = sorted(folder.iterdir())
    except OSError as error:
        listing.unreadable[folder] = cause_of(error)
        return
    for path in entries:
        reason = None
        if path.name.startswith("."):
            reason = "hidden"
        elif not os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises without permission)
            is_special = os.path.exists(path) and not path.is_file()  # noqa: PTH110
            reason = "not a plain file" if is_special else objection(path)
            if reason is None:
                listing.files.append(path)
        elif any(Path(each).is_relative_to(os.path.realpath(path)) for each in ancestors):
            reason = "a link to a folder that holds it"
        else:
            _walk(path, ancestors | {os.path.realpath(path)}, listing, objection)
        if reason:
            listing.passed[reason].append(path)


def why_no_picture(path: Path) -> str | None:
    """Return why ``path`` is not taken as a picture, or None if it is."""
    if path.suffix.lower() in USUAL_SUFFIXES | _RARE_SUFFIXES:
        return None
    if path.suffix.lower() in _RAW_SUFFIXES:
        return "camera raw"
    from torch_rcc.pictures.formats.table import is_picture  # late: importing Pillow would slow ``torch-rcc info``

    try:
        return None if is_picture(path) else NOT_A_PICTURE
    except OSError as error:
        return cause_of(error)


def list_pictures(folder: Path, report: Callable[[str], None] = note) -> Listing:
    """List the pictures under ``folder``, and report what is passed over."""
    listing = list_folder(folder, "images", why_no_picture)
    for remark in (*listing.remarks(), *(f"passed over {path}: {why}" for path, why in listing.unreadable.items())):
        report(remark)
    return listing


def find_files(folder: Path) -> list[Path]:
    """Return the pictures under ``folder``."""
    return list_pictures(folder).files
