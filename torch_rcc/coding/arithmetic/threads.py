"""Sharing the kernels' work between cores."""

import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import TypeVar

import torch

Task = TypeVar("Task")
Result = TypeVar("Result")


@cache
def _thread_pool(count: int, process: int) -> ThreadPoolExecutor:
    """Return a pool, cached since starting a thread takes as long as a small task. A forked process needs its own."""
    return ThreadPoolExecutor(count, "torch_rcc")


def run_in_parallel(work: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    """Return ``work`` of every task, from as many threads as torch is allowed. ``work`` may call this too.

    Tasks write to separate places and are cut without regard to the thread count, so the result
    does not depend on it.
    """
    if len(tasks) <= 1 or (threads := torch.get_num_threads()) == 1:
        return [work(task) for task in tasks]
    waiting, results = deque(enumerate(tasks)), dict[int, Result]()

    def drain() -> None:
        try:
            while True:
                try:
                    number, task = waiting.popleft()
                except IndexError:
                    return
                results[number] = work(task)
        finally:
            waiting.clear()  # one thread's failure stops the others

    pool = _thread_pool(threads - 1, os.getpid())
    calls = [pool.submit(drain) for _ in range(min(threads, len(tasks)) - 1)]
    try:
        drain()
    finally:
        started = [call for call in calls if not call.cancel()]  # the rest may be queued behind this very call
        wait(started)
    for call in started:
        call.result()
    return [results[number] for number in range(len(tasks))]
