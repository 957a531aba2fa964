"""Sharing a command's files between processes: its own, or the ranks of ``torchrun``."""

import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

from torch_rcc import terminal

Item = TypeVar("Item")
Result = TypeVar("Result")
KILLED = "its process was killed, most likely for lack of memory"
_LONGEST_WAIT = timedelta(days=30)  # for the slowest rank


def spread(work: Callable[[Item], Result], items: Sequence[Item], jobs: int) -> Iterator[tuple[Item, Result | None]]:
    """Yield each item and its result, as they finish. The result is None for an item that kills its process."""
    if jobs == 1 or len(items) < 2:
        yield from ((item, work(item)) for item in items)
        return
    waiting = deque(items)
    while waiting:
        for suspect in (yield from _until_a_death(work, waiting, min(jobs, len(waiting)))):
            if (yield from _until_a_death(work, deque([suspect]), 1)):
                yield suspect, None


def _until_a_death(
    work: Callable[[Item], Result], waiting: deque[Item], jobs: int
) -> Generator[tuple[Item, Result], None, list[Item]]:
    """Work through ``waiting``. If a process dies, return the items that were under way."""
    import multiprocessing
    from concurrent import futures

    running: dict[futures.Future[Result], Item] = {}
    others = set(multiprocessing.active_children())
    with futures.ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _start_worker, (jobs,)) as pool:
        try:
            while waiting or running:
                while waiting and len(running) < jobs:
                    future = pool.submit(_quietly, work, waiting[0])
                    running[future] = waiting.popleft()
                for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                    result = future.result()
                    yield running.pop(future), result
        except futures.BrokenExecutor:
            return list(running.values())
        finally:
            for process in set(multiprocessing.active_children()) - others if running else ():
                process.terminate()
    return []


def _start_worker(jobs: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the first process answers it, with one line
    threading.Thread(target=_end_with_the_parent, daemon=True).start()
    terminal.ignore_library_warnings()
    import torch

    torch.set_num_threads(max(1, torch.get_num_threads() // jobs))


def _end_with_the_parent() -> None:
    """A parent that is killed cannot stop its workers. They write no file, so they may end at any moment."""
    import multiprocessing

    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _quietly(work: Callable[[Item], Result], item: Item) -> Result:
    with terminal.behaving(terminal.Manner(quiet=True)):
        return work(item)


@dataclass(frozen=True)
class Ranks:
    """This process among those that a launcher started."""

    number: int = 0
    count: int = 1

    @classmethod
    def of_launcher(cls) -> "Ranks":
        count = int(os.environ.get("WORLD_SIZE", "1")) if "MASTER_ADDR" in os.environ else 1
        return cls(int(os.environ.get("RANK", "0")), count) if count > 1 else cls()

    def share(self, items: Sequence[Item]) -> Sequence[Item]:
        return items[self.number :: self.count]

    def device(self, name: str | None) -> str | None:
        """Give each rank its own accelerator of the kind that is named."""
        if self.count == 1 or name in (None, "cpu"):
            return name
        return f"{str(name).partition(':')[0]}:{os.environ.get('LOCAL_RANK', '0')}"

    @contextmanager
    def joined(self) -> Iterator[Callable[[list[Any]], list[Any]]]:
        """Wait for all ranks to come here. Give a function that waits for them again, and joins their lists."""
        if self.count == 1:
            yield list
            return
        from torch import distributed

        def gather(own: list[Any]) -> list[Any]:
            lists: list[Any] = [None] * self.count
            distributed.all_gather_object(lists, own)
            return [item for each in lists for item in each]

        distributed.init_process_group("gloo", timeout=_LONGEST_WAIT)
        try:
            yield gather
        finally:
            distributed.destroy_process_group()
