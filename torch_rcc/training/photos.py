"""Reading the photos of a run, and keeping enough of them decoded."""

from collections import OrderedDict
from collections.abc import Callable, Iterator
from pathlib import Path
from random import Random
from statistics import fmean

import torch
from torch import Tensor
from torchvision.transforms.v2 import InterpolationMode
from torchvision.transforms.v2.functional import resize

from torch_rcc.coding.arithmetic.threads import run_in_parallel
from torch_rcc.errors import RCCError, cause_of
from torch_rcc.pictures.limits import Reading
from torch_rcc.pictures.planes import planes_of
from torch_rcc.pictures.reading import print_notes, read_picture
from torch_rcc.sampling.generator import derive

CACHE_BYTES = 1 << 30  # of decoded photos, per process
_SIZE_SAMPLE, _DECODED_AT_ONCE = 16, 32
# A photo that is rescaled has two versions, each at a random scale within its range. Reducing a JPEG hides its blocks.
_SCALES, _JPEG_SCALES = ((1.0, 1.0), (0.74, 0.86)), ((0.64, 0.84), (0.44, 0.64))
_JPEG_START = b"\xff\xd8\xff"


class Photos:
    """Decodes photos on use, and caches them. Notes and errors are reported once, and unreadable ones are skipped.

    Args:
        scale_seed: If it is given, each photo counts twice, at two random scales.

    Attributes:
        count: The number of photos, in all their versions.
    """

    def __init__(
        self,
        paths: list[Path],
        smallest_side: int,
        planes: int,
        report: Callable[[str], None],
        reading: Reading | None = None,
        scale_seed: int | None = None,
    ) -> None:
        self.paths, self.planes, self._reading = paths, planes, reading
        self._smallest_side, self._scale_seed = smallest_side, scale_seed
        self._versions = 1 if scale_seed is None else len(_SCALES)
        self.count = self._versions * len(paths)
        self._report = report
        self._cache: OrderedDict[int, Tensor] = OrderedDict()
        self._unreadable: set[Path] = set()
        self._noted: set[Path] = set()
        self._cached_bytes = 0

    def read(self, path: Path) -> Tensor | None:
        """Return a photo as uint8 ``(planes, H, W)``, repeated if it is smaller than a crop; or None if unreadable."""
        photo = self._decode(path)
        return None if photo is None else self._large_enough(photo)

    def at(self, number: int) -> Tensor:
        """Return the photo of this number, or the next that can be read."""
        for offset in range(self.count):
            if (photo := self._cached((number + offset) % self.count)) is not None:
                return photo
        raise RCCError("none of the training images can be read")

    def all(self) -> Iterator[Tensor]:
        """Yield every photo that can be read, in order. Several are decoded at a time, and none is cached."""
        decoded: dict[int, list[Tensor]] = {}

        def decode(number: int) -> None:
            if (photo := self._decode(self.paths[number])) is not None:
                decoded[number] = [self._version(photo, number, version) for version in range(self._versions)]

        for first in range(0, len(self.paths), _DECODED_AT_ONCE):
            numbers = list(range(first, min(first + _DECODED_AT_ONCE, len(self.paths))))
            run_in_parallel(decode, numbers)
            for number in numbers:
                yield from decoded.pop(number, [])

    def usual_bytes(self) -> float:
        """Return the mean decoded size of a few evenly spaced photos."""
        numbers = range(0, len(self.paths), -(-len(self.paths) // _SIZE_SAMPLE))
        return fmean(
            self.at(self._versions * n + version).numel() for n in numbers for version in range(self._versions)
        )

    def _cached(self, key: int) -> Tensor | None:
        if key in self._cache:
            self._cache.move_to_end(key)
            return self._cache[key]
        number, version = divmod(key, self._versions)
        if (photo := self._decode(self.paths[number])) is None:
            return None
        self._cache[key] = photo = self._version(photo, number, version)
        self._cached_bytes += photo.numel()
        while self._cached_bytes > CACHE_BYTES and len(self._cache) > 1:
            self._cached_bytes -= self._cache.popitem(last=False)[1].numel()
        return photo

    def _decode(self, path: Path) -> Tensor | None:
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
        return photo

    def _version(self, photo: Tensor, number: int, version: int) -> Tensor:
        """Return ``photo``, which has this ``number`` among the paths, at the scale of one of its versions."""
        if self._scale_seed is not None:
            with self.paths[number].open("rb") as file:
                ranges = _JPEG_SCALES if file.read(len(_JPEG_START)) == _JPEG_START else _SCALES
            scale = Random(derive(self._scale_seed, 3, number, version)).uniform(*ranges[version])
            size = [max(round(scale * side), 1) for side in photo.shape[1:]]
            photo = resize(photo, size, InterpolationMode.BICUBIC, antialias=True)
        return self._large_enough(photo)

    def _large_enough(self, photo: Tensor) -> Tensor:
        if min(photo.shape[1:]) >= self._smallest_side:
            return photo
        return photo.repeat(1, *(-(-self._smallest_side // side) for side in photo.shape[1:]))
