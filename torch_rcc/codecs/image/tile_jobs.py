"""Encoding and decoding the tiles of any number of pictures together. A picture that fails costs only itself."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from math import prod
from typing import Any, NamedTuple, TypeVar

from torch import Tensor

from torch_rcc.adapter import Streams
from torch_rcc.codecs import picture_check
from torch_rcc.codecs.image.batching import in_batches, limits_on
from torch_rcc.codecs.image.canvas import Canvas
from torch_rcc.codecs.image.container import Container
from torch_rcc.codecs.image.engine import Engine
from torch_rcc.codecs.image.refining import Offsets
from torch_rcc.codecs.image.tiling import Tile
from torch_rcc.errors import RCCError, attempted
from torch_rcc.pictures.picture import Pixels
from torch_rcc.support import terminal

Result = TypeVar("Result")


class ToEncode(NamedTuple):
    """One picture to code. ``offsets`` is empty or has an item for each tile. ``settings`` are the channels'."""

    engine: Engine
    planes: Pixels
    quality: float
    offsets: Sequence[Offsets]
    settings: Mapping[str, Any]


class ToDecode(NamedTuple):
    """One file that is not lossless."""

    engine: Engine
    container: Container


class CodedTiles(NamedTuple):
    """The streams of each tile, whether they start with an outline, and the picture checks if the model needs them."""

    tiles: list[list[bytes]]
    is_outlined: bool
    checks: bytes


class _TileJob(NamedTuple):
    """The tile of this ``number`` in the picture at ``place``. ``options`` must be equal within a batch."""

    place: int
    number: int
    engine: Engine
    quality: float
    options: Hashable

    @property
    def tile(self) -> Tile:
        return self.engine.tiles[self.number]

    @property
    def pixels(self) -> int:
        return prod(self.engine.padded_size(self.tile))

    @property
    def batch_key(self) -> Hashable | None:
        if self.options is None or (key := self.engine.batch_key(self.tile)) is None:
            return None
        # Only our own architectures are known to take a quality for each item.
        return key, self.options, None if self.engine.adapter.is_all_ours else self.quality


def encode_tiles(pictures: Sequence[ToEncode]) -> list[CodedTiles | Exception]:
    """Return the coded tiles of each picture, or its error."""

    def jobs_of(place: int) -> list[_TileJob]:
        engine, _, quality, offsets, settings = pictures[place]
        engine.verify(settings)
        return _jobs(place, engine, quality, None if offsets else tuple(settings.items()))

    def run(jobs: list[_TileJob]) -> list[tuple[Streams, bytes]]:
        first = pictures[jobs[0].place]
        tiles, qualities = [pictures[job.place].planes[job.tile] for job in jobs], [job.quality for job in jobs]
        offsets = first.offsets[jobs[0].number] if first.offsets else {}
        return first.engine.compress([job.number for job in jobs], tiles, qualities, offsets, first.settings)

    coded: list[list[tuple[Streams, bytes]]] = [[] for _ in pictures]
    errors = _run_all(len(pictures), jobs_of, run, lambda job, result: coded[job.place].append(result), "coding")
    return [errors.get(place) or _joined(tiles) for place, tiles in enumerate(coded)]


def _joined(tiles: list[tuple[Streams, bytes]]) -> CodedTiles:
    most = max(len(streams.parts) for streams, _ in tiles)  # only outlined tiles differ
    parts = [streams.parts + [b""] * (most - len(streams.parts)) for streams, _ in tiles]
    return CodedTiles(parts, tiles[0][0].is_outlined, b"".join(check for _, check in tiles))


def decode_tiles(files: Sequence[ToDecode]) -> list[Pixels | Exception]:
    """Return each file's pixels, or its error. They are RGB, with a fourth plane if the alpha was coded too."""
    canvases: dict[int, Canvas] = {}

    def jobs_of(place: int) -> list[_TileJob]:
        engine, container = files[place]
        if not engine.adapter.rates.has(container.quality):
            raise RCCError(f"the file is damaged: this model has no quality {container.quality}")
        checks = container.extras.get("check")
        if checks is not None and len(checks) != picture_check.CHECK_BYTES * len(container.tiles):
            raise RCCError("the file is damaged: it does not hold one check for each tile")
        is_grey, planes = container.colour != "colour", 3 + container.has_coded_alpha
        canvases[place] = Canvas(container.width, container.height, is_grey, planes)
        return _jobs(place, engine, container.quality, ())

    def run(jobs: list[_TileJob]) -> list[Tensor]:
        containers = [files[job.place].container for job in jobs]
        pairs = list(zip(jobs, containers, strict=True))
        streams = [Streams(container.tiles[job.number], container.is_outlined) for job, container in pairs]
        decoded = jobs[0].engine.decompress([job.tile for job in jobs], streams, [job.quality for job in jobs])
        for (job, container), levels in zip(pairs, decoded, strict=True):
            _check_tile(levels, container, job.number)
        return decoded

    errors = _run_all(
        len(files), jobs_of, run, lambda job, levels: canvases[job.place].paint(job.tile, levels), "decoding"
    )
    return [errors.get(place) or canvases[place].pixels for place in range(len(files))]


def _check_tile(levels: Tensor, container: Container, number: int) -> None:
    if container.has_coded_alpha and levels.shape[2] != 4:
        raise RCCError("the file is damaged: it takes its alpha from a model that has none")
    if (checks := container.extras.get("check")) is not None:
        picture_check.verify(levels, checks[picture_check.CHECK_BYTES * number :][: picture_check.CHECK_BYTES])


def _jobs(place: int, engine: Engine, quality: float, options: Hashable) -> list[_TileJob]:
    engine.padded_size(engine.tiles[0])  # which refuses a model that takes no pictures
    return [_TileJob(place, number, engine, quality, options) for number in range(len(engine.tiles))]


def _run_all(
    count: int,
    jobs_of: Callable[[int], list[_TileJob]],
    run: Callable[[list[_TileJob]], Sequence[Result]],
    take: Callable[[_TileJob, Result], object],
    doing: str,
) -> dict[int, Exception]:
    """Run the jobs of ``count`` pictures, and give each result to ``take``, in order. Return the errors by place."""
    listed = [attempted(jobs_of, place) for place in range(count)]
    errors = {place: each for place, each in enumerate(listed) if isinstance(each, Exception)}
    jobs = [job for each in listed if not isinstance(each, Exception) for job in each]
    if not jobs:
        return errors
    adapter = jobs[0].engine.adapter
    limits = limits_on(adapter.a_weight.device)
    if adapter.has_compiled_transforms:  # torch's compiler and its CUDA graphs are not made for threads
        limits = limits._replace(overlaps=False)
    results: Iterator[Any] = in_batches((job for job in jobs if job.place not in errors), run, limits)
    if len(jobs) > count and terminal.output_settings().shows_progress:
        results = iter(terminal.bar(results, total=len(jobs), desc=doing, unit="tile"))
    for job, result in results:
        if isinstance(result, Exception):
            errors.setdefault(job.place, result)
        elif job.place not in errors:
            take(job, result)
    return errors
