"""This process's place among those that a launcher such as ``torchrun`` has started."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

Item = TypeVar("Item")
_LONGEST_WAIT = timedelta(days=30)  # for the slowest rank


@dataclass(frozen=True)
class Ranks:
    """This process's rank, ``number``, among the ``count`` processes that a launcher started."""

    number: int = 0
    count: int = 1

    @classmethod
    def of_launcher(cls) -> "Ranks":
        """Read the rank from the environment. Without a launcher, it is rank 0 of 1."""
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
        """Wait for all ranks, then yield ``gather``, which waits for them again and concatenates their lists."""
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
