"""Finding the photos that a data set's list of files names, in whatever form the list was written."""

import codecs
import csv
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from torch_rcc.errors import RCCError

_Parts = tuple[str, ...]
_SEPARATORS = ",;\t "
_QUOTES = "\"'"


class NameList(NamedTuple):
    """A list's ``photos``, and its lines that name none."""

    path: Path
    photos: set[Path]
    unmatched: list[str]


def _parts_of(name: str) -> _Parts:
    """Return the parts of a path, with accents in one form, since macOS stores them apart from their letters."""
    parts = PurePosixPath(unicodedata.normalize("NFC", name).replace("\\", "/")).parts
    return tuple(part for part in parts if part not in ("/", ".."))


class PhotoIndex:
    """Finds photos by the end of their path, with or without the suffix, or by the end of their folder's path."""

    def __init__(self, photos: list[Path]) -> None:
        self._by_last_part: dict[str, list[tuple[_Parts, Path]]] = defaultdict(list)
        for photo in photos:
            whole = photo.absolute()
            for path in (whole, whole.with_suffix(""), whole.parent):
                if parts := _parts_of(path.as_posix()):
                    self._by_last_part[parts[-1]].append((parts, photo))
        self._by_ending: dict[tuple[str, int], dict[_Parts, list[Path]]] = {}

    def named(self, name: str) -> list[Path]:
        """Return the photos in which ``name`` ends."""
        wanted = _parts_of(name)
        if not wanted or wanted[-1] not in self._by_last_part:
            return []
        key = wanted[-1], len(wanted)
        if key not in self._by_ending:  # many clips of a video set may share one last part
            self._by_ending[key] = defaultdict(list)
            for parts, photo in self._by_last_part[wanted[-1]]:
                self._by_ending[key][parts[-len(wanted) :]].append(photo)
        return self._by_ending[key].get(wanted, [])


def read_list(path: Path, index: PhotoIndex, fits_role: Callable[[Path], bool]) -> NameList:
    """Return the photos that the lines of a list name.

    A line may be a name alone, or a row of a table. The column that names the most photos is taken, so that a row's
    number or label is not mistaken for a photo or a folder of that name.

    Args:
        fits_role: Tells whether a photo's folders agree with the role of the list.
    """
    lines = [line.strip(" ") for line in _text_of(path).splitlines() if line.strip()]
    if not lines:
        return NameList(path, set(), [])

    def score(names: list[str]) -> tuple[int, ...]:
        matched = [name for name in names if index.named(name)]
        with_suffix = sum(_parts_of(name)[-1] == _parts_of(index.named(name)[0].name)[-1] for name in matched)
        is_index = not names[0] or names[0].startswith("Unnamed:")  # the headings that pandas gives its index
        counts_rows = names[1:3] in (["0", "1"], ["1", "2"], ["2", "3"])
        return with_suffix, bool(matched) and not is_index, len(set(matched)), not counts_rows

    columns = sorted(_columns_of(lines), key=lambda column: score(column.names), reverse=True)
    # Lines may differ in form, such as in their quotes, so each is tried in every way of cutting out that column.
    columns = [column for column in columns if column.number == columns[0].number]
    photos, unmatched = set[Path](), []
    for number, line in enumerate(lines):
        found = next(filter(None, (index.named(column.names[number]) for column in columns)), [])
        photos.update(_nearest(found, path.absolute().parent, fits_role))
        is_heading = number == 0 and path.suffix.lower() in (".csv", ".tsv") and "." not in line
        if not (found or is_heading or line.startswith("#")):
            unmatched.append(line)
    return NameList(path, photos, unmatched)


def _nearest(photos: list[Path], folder: Path, fits_role: Callable[[Path], bool]) -> list[Path]:
    """Choose among photos of one name: those nearest to the list's ``folder``, and then those of its role."""
    if len(photos) < 2:
        return photos
    ranks = [(len(Path(os.path.commonpath([folder, photo.absolute()])).parts), fits_role(photo)) for photo in photos]
    best = max(ranks)
    return [photo for photo, rank in zip(photos, ranks, strict=True) if rank == best]


class _Column(NamedTuple):
    """One way to take a name from each line: a column's ``number``, under some separator."""

    number: int
    names: list[str]


def _columns_of(lines: list[str]) -> Iterator[_Column]:
    yield _Column(0, lines)
    yield _Column(0, [line.strip(_QUOTES) for line in lines])
    yield _Column(0, [re.sub(r"[\s,;]+[^\s,;]*$", "", line).strip(_QUOTES) for line in lines])  # a label follows
    yield _Column(1, [re.sub(r"^\d+[\s,;]+", "", line).strip(_QUOTES) for line in lines])  # a number comes first
    for separator in (each for each in _SEPARATORS if any(each in line for line in lines)):
        for quote in (each for each in _QUOTES if each == '"' or any(each in line for line in lines)):
            rows = [_fields_of(line, separator, quote) for line in lines]
            for number in range(max(map(len, rows))):
                yield _Column(number, [row[number].strip() if number < len(row) else "" for row in rows])


def _fields_of(line: str, separator: str, quote: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, quotechar=quote, skipinitialspace=True))
    except csv.Error:
        return []


def _text_of(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise RCCError(f"cannot read {path}, which may say which photos to hold out: {error.strerror}") from None
    if b"\0" in data:
        return data.decode("utf-16", "replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:  # as Excel and older programs write on Windows
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
