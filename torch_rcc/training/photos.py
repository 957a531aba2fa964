"""Reading the photos of a run, and keeping enough of them decoded."""

from collections import OrderedDict
from collections.abc import Callable
from pathlib import Path
from statistics import fmean

import torch
from torch import Tensor

from torch_rcc.errors import RCCError, cause_of
from torch_rcc.pictures.limits import Reading
from torch_rcc.pictures.planes import planes_of
from torch_rcc.pictures.reading import print_notes, read_picture

CACHE_BYTES = 1 << 30  # of decoded photos, per process
_SIZE_SAMPLE = 16


class Photos:
    """Decodes photos on use, and caches them. Notes and errors are reported once, and unreadable ones are skipped."""

    def __init__(
        self,
        paths: list[Path],
        smallest_side: int,
        planes: int,
        report: Callable[[str], None],
        reading: Reading | None = None,
    ) -> None:
        self.paths, self.planes, self._reading = paths, planes, reading
        self._smallest_side = smallest_side
        self._report = report
        self._cache: OrderedDict[Path, Tensor] = OrderedDict()
        self._unreadable: set[Path] = set()
        self._noted: set[Path] = set()
        self._cached_bytes = 0

    def read(self, path: Path) -> Tensor | None:
        """Return a photo as uint8 ``(planes, H, W)``, repeated if it is smaller than a crop; or None if unreadable."""
        if path in self._cache:
            self._cache.move_to_end(path)
            return self._cache[path]
        if path in self._unreadable:
            return None
        try:
            picture = read_picture(path, self._reading)
            photo = torch.tensor(planes_of(picture, self.planes)).permute(2, 0, 1)
        except (RCCError, MemoryError) as error:
            self._report(f"skipping {path}: {cause_of(error)}")
            self._unreadable.add(path)
            return None
        if picture.notes and path not in self._noted:
            self._noted.add(path)
            print_notes(path, picture)
        if min(photo.shape[1:]) < self._smallest_side:
            photo = photo.repeat(1, *(-(-self._smallest_side // side) for side in photo.shape[1:]))
        self._cache[path] = photo
        self._cached_bytes += photo.numel()
        while self._cached_bytes > CACHE_BYTES and len(self._cache) > 1:
            self._cached_bytes -= self._cache.popitem(last=False)[1].numel()
        return photo

    def at(self, number: int) -> Tensor:
        """Return the photo of this number, or the next that can be read."""
        for offset in range(len(self.paths)):
            if (photo := self.read(self.paths[(number + offset) % len(self.paths)])) is not None:
                return photo
        raise RCCError("none of the training images can be read")

    def usual_bytes(self) -> float:
        """Return the mean decoded size of a few evenly spaced photos."""
        count = len(self.paths)
        return fmean(self.at(number).numel() for number in range(0, count, -(-count // _SIZE_SAMPLE)))
