"""Putting tiles of one shape into batches, within a bound on memory, whichever pictures they come from.

How tiles are batched depends only on the tiles and the kind of device, and never on the number of threads.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextvars import copy_context
from typing import NamedTuple, Protocol, TypeVar

import torch

from torch_rcc.coding.arithmetic.threads import run_in_parallel

Item = TypeVar("Item")
Result = TypeVar("Result")
_MOST_ITEMS_AHEAD = 256


class Limits(NamedTuple):
    """The pixels in one batch, and in one *window*: the tiles or pictures that are held at a time.

    Attributes:
        overlaps: Whether a window's batches run side by side, so that one is in the networks while another is coded.
    """

    batch_pixels: int
    window_pixels: int
    overlaps: bool


def limits_on(device: torch.device) -> Limits:
    """Return the limits for a device. A batch on the CPU takes no more memory than the largest tile does alone."""
    return Limits(1 << 20, 1 << 22, overlaps=False) if device.type == "cpu" else Limits(1 << 22, 1 << 24, overlaps=True)


class Batchable(Protocol):
    """A tile that is to be coded."""

    @property
    def pixels(self) -> int:
        """The number of its pixels, once it is padded."""

    @property
    def batch_key(self) -> Hashable | None:
        """Equal for tiles that may share a batch, and None for one that must go alone."""


Job = TypeVar("Job", bound=Batchable)


def windows_of(items: Iterable[Item], pixels_of: Callable[[Item], int], most_pixels: int) -> Iterator[list[Item]]:
    """Yield runs of ``items`` with at most so many pixels, or a larger item alone. It reads one item ahead.

    If reading an item fails, the items before it are yielded first.
    """
    window, pixels, iterator = list[Item](), 0, iter(items)
    while True:
        try:
            item = next(iterator)
        except StopIteration:
            break
        except Exception:
            yield from [window] if window else []
            raise
        if window and pixels + pixels_of(item) > most_pixels:
            yield window
            window, pixels = [], 0
        window.append(item)
        pixels += pixels_of(item)
        if pixels >= most_pixels or len(window) == _MOST_ITEMS_AHEAD:
            yield window
            window, pixels = [], 0
    yield from [window] if window else []


def windows_on(
    device: torch.device, items: Iterable[Item | Exception], pixels_of: Callable[[Item], int]
) -> Iterator[list[Item | Exception]]:
    """Yield the runs of pictures or files that are coded together on ``device``. Errors may stand in for some."""
    most_pixels = limits_on(device).window_pixels
    return windows_of(items, lambda item: 0 if isinstance(item, Exception) else pixels_of(item), most_pixels)


def in_batches(
    jobs: Iterable[Job], run: Callable[[list[Job]], Sequence[Result]], limits: Limits
) -> Iterator[tuple[Job, Result | Exception]]:
    """Yield each job in order, with what ``run`` returns for it, or with the error that it raises on it alone."""
    for window in windows_of(jobs, lambda job: job.pixels, limits.window_pixels):
        yield from zip(window, _run_window(window, run, limits), strict=True)


def _run_window(
    window: list[Job], run: Callable[[list[Job]], Sequence[Result]], limits: Limits
) -> list[Result | Exception]:
    groups: dict[Hashable, list[int]] = {}
    for number, job in enumerate(window):
        key = job.batch_key if len(window) > 1 else None
        groups.setdefault(number if key is None else (key,), []).append(number)
    batches = [
        batch
        for numbers in groups.values()
        for batch in windows_of(numbers, lambda number: window[number].pixels, limits.batch_pixels)
    ]
    results: dict[int, Result | Exception] = {}

    def attempt(batch: list[int]) -> None:
        results.update(zip(batch, run([window[number] for number in batch]), strict=True))

    if limits.overlaps and len(batches) > 1:
        tasks = [(copy_context(), batch) for batch in batches]
        run_in_parallel(lambda task: task[0].run(_error_of, attempt, task[1]), tasks)
    # A batch that has failed is tried in halves, since it may hold a bad tile or may have lacked memory.
    waiting = [batch for batch in reversed(batches) if batch[0] not in results]
    while waiting:
        batch = waiting.pop()
        if (error := _error_of(attempt, batch, is_needed=len(batch) == 1)) is None:
            continue
        if len(batch) == 1:
            results[batch[0]] = error
        else:
            waiting += [batch[len(batch) // 2 :], batch[: len(batch) // 2]]
    return [results[number] for number in range(len(window))]


def _error_of(attempt: Callable[[list[int]], None], batch: list[int], is_needed: bool = False) -> Exception | None:
    """Run ``attempt``, and return any error. Unless that ``is_needed``, a blank one spares the memory that it holds."""
    try:
        attempt(batch)
    except Exception as error:  # a model may raise anything
        return error if is_needed else Exception()
    return None
