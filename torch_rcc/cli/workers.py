"""Sharing a command's files between worker processes."""

import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import TypeVar

from torch_rcc.support import terminal

Item = TypeVar("Item")
Result = TypeVar("Result")
Work = Callable[[Sequence[Item]], Iterable[Result]]  # gives a result for each item, in order
_GROUPS_PER_PROCESS, _LARGEST_GROUP = 4, 16
KILLED = "its process was killed, most likely for lack of memory"


def spread(work: Work[Item, Result], items: Sequence[Item], jobs: int) -> Iterator[tuple[Item, Result | None]]:
    """Run ``work`` on the items in up to ``jobs`` processes, and yield each item and its result as they finish.

    A process takes a few items at a time, so that it can code them as a batch. If it dies, each item under way is tried
    again alone. The result is None if that process dies too.
    """
    if jobs == 1 or len(items) < 2:
        yield from zip(items, work(items), strict=True)
        return
    size = min(-(-len(items) // (_GROUPS_PER_PROCESS * jobs)), _LARGEST_GROUP)
    waiting = deque(items[first : first + size] for first in range(0, len(items), size))
    while waiting:
        for group in (yield from _run_pool(work, waiting, min(jobs, len(waiting)))):
            for item in group:
                if (yield from _run_pool(work, deque([[item]]), 1)):
                    yield item, None


def _run_pool(
    work: Work[Item, Result], waiting: deque[Sequence[Item]], jobs: int
) -> Generator[tuple[Item, Result], None, list[Sequence[Item]]]:
    """Work through ``waiting``. If a process dies, return the groups that were under way."""
    import multiprocessing
    from concurrent import futures

    running: dict[futures.Future[list[Result]], Sequence[Item]] = {}
    others = set(multiprocessing.active_children())
    with futures.ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _start_worker, (jobs,)) as pool:
        try:
            while waiting or running:
                while waiting and len(running) < jobs:
                    future = pool.submit(_quietly, work, waiting[0])
                    running[future] = waiting.popleft()
                for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                    results = future.result()
                    yield from zip(running.pop(future), results, strict=True)
        except futures.BrokenExecutor:
            return list(running.values())
        finally:
            if running:
                for process in set(multiprocessing.active_children()) - others:
                    process.terminate()
    return []


def _start_worker(jobs: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the first process answers it, with one line
    threading.Thread(target=_end_with_the_parent, daemon=True).start()
    terminal.ignore_library_warnings()
    import torch

    torch.set_num_threads(max(1, torch.get_num_threads() // jobs))


def _end_with_the_parent() -> None:
    """End this worker when its parent ends, since a killed parent cannot. Workers write no output, so this is safe."""
    import multiprocessing

    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _quietly(work: Work[Item, Result], items: Sequence[Item]) -> list[Result]:
    with terminal.using_settings(terminal.OutputSettings(quiet=True)):
        return list(work(items))
