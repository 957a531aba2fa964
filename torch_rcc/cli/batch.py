"""Converting many files in one call. A file that fails does not stop the rest."""

import os
import sys
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, TypeVar

from torch_rcc.cli.jobs import STANDARD_STREAM, FileKind, Job, find_inputs, is_folder, plan_jobs
from torch_rcc.cli.workers import KILLED, spread
from torch_rcc.errors import RCCError, attempted, cause_of
from torch_rcc.support import terminal
from torch_rcc.support.files import is_stream, is_taken, refuse_existing, write_atomically
from torch_rcc.support.ranks import Ranks


@dataclass(frozen=True)
class Batch:
    """The arguments that ``compress`` and ``decompress`` share."""

    inputs: list[str]
    output: str
    force: bool
    skip_existing: bool
    jobs: int

    @property
    def is_single(self) -> bool:
        return len(self.inputs) == 1 and not is_folder(self.inputs[0])

    @property
    def ranks(self) -> Ranks:
        return Ranks() if self.is_single else Ranks.of_launcher()


@dataclass
class Outcome:
    """What became of one file. ``general_notes`` hold for the whole batch, and are printed once."""

    data: bytes = b""
    summary: str = ""
    notes: list[str] = field(default_factory=list)
    general_notes: list[str] = field(default_factory=list)
    error: str | None = None


Convert = Callable[[Sequence[Job]], Iterator[Outcome]]  # in order; it is sent to workers, so it must pickle
Item = TypeVar("Item")


class BadModel(Exception):
    """An error of the model. It stops the whole batch, since every file would fail alike."""


@contextmanager
def blaming_the_model() -> Iterator[None]:
    """Return a context in which an error stops the whole batch."""
    try:
        yield
    except RCCError as error:
        raise BadModel(str(error)) from None


def run_batch(batch: Batch, kind: FileKind, suffix: str, convert: Convert) -> bool:
    """Convert each input and write its output, by default with ``suffix``. Return whether no file failed."""
    if batch.output == STANDARD_STREAM and sys.stdout.isatty() and not batch.force:
        raise RCCError("standard output is a terminal; redirect it, or use --force")
    inputs, ranks = find_inputs(batch.inputs, kind), batch.ranks
    jobs = plan_jobs(inputs.files, batch.output, batch.is_single, suffix)
    if ranks.number == 0:
        for remark in inputs.remarks:
            terminal.note(remark)
        for error in inputs.errors:
            terminal.fail(error)
    writer = _OutputWriter(batch, jobs, is_first_rank=ranks.number == 0)
    with ranks.joined() as gather:
        wanted = [job for job in ranks.share(jobs) if writer.should_convert(job)]
        results = spread(convert, wanted, batch.jobs)
        try:
            for job, outcome in terminal.bar(results, total=len(wanted), unit="file", wanted=len(wanted) > 1):
                writer.finish(job, outcome or Outcome(error=KILLED))
        except BadModel as error:
            raise RCCError(str(error)) from None
        for text in gather(writer.deferred_notes):
            writer.note_once(text)
        return all(gather([writer.succeeded])) and not inputs.errors  # torchrun ends all ranks once one has failed


def outcome_of(fill: Callable[..., None], *arguments: Any) -> Outcome:
    """Return an outcome that ``fill(outcome, *arguments)`` has filled in, with any error that it raises."""
    outcome = Outcome()
    if isinstance(error := attempted(fill, outcome, *arguments), BadModel):
        raise error
    if error is not None:
        outcome.error = cause_of(error)
    return outcome


def in_runs(
    items: Iterable[Item],
    codec_of: Callable[[Item], Hashable | None],
    code: Callable[[Any, Iterator[Item]], Iterator[Any]],
) -> Iterator[tuple[Item, Any]]:
    """Yield each item with its result. ``code(codec, items)`` gives those for a run of items that need one codec.

    An item whose codec is None needs none, and stays in the run that it falls in. Those before the first run have the
    result None, so that torch is not imported for them.
    """
    present, held = None, deque[Item]()

    def run_of(item: Item) -> Hashable | None:
        nonlocal present
        present = codec_of(item) or present
        return present

    def holding(run: Iterator[Item]) -> Iterator[Item]:
        for item in run:
            held.append(item)
            yield item

    for codec, run in groupby(items, run_of):
        if codec is None:
            yield from ((item, None) for item in run)
        else:
            yield from ((held.popleft(), result) for result in code(codec, holding(run)))


class _OutputWriter:
    """Checks, writes and reports the outputs. Workers only compute, so one that dies leaves nothing behind."""

    def __init__(self, batch: Batch, jobs: list[Job], is_first_rank: bool) -> None:
        self._batch, self._is_first_rank = batch, is_first_rank
        self._sources = {os.path.realpath(job.source.path) for job in jobs if job.source.path is not None}
        self._seen_notes: set[str] = set()
        self.deferred_notes: list[str] = []
        self.succeeded = True

    def should_convert(self, job: Job) -> bool:
        if job.target is None:
            return True
        try:
            if os.path.realpath(job.target) in self._sources:
                raise RCCError(f"the output {job.target} is an input, and would be lost")
            if self._batch.skip_existing and is_taken(job.target):
                terminal.say(f"{job.source}: skipped, since {job.target} exists")
                return False
            if not self._batch.force:
                refuse_existing(job.target)
        except RCCError as error:
            self._fail(f"{job.source}: {error}")
            return False
        return True

    def finish(self, job: Job, outcome: Outcome) -> None:
        for text in outcome.notes:
            terminal.note(f"{job.source}: {text}")
        if outcome.error is not None:
            self._fail(f"{job.source}: {outcome.error}")
            return
        for text in outcome.general_notes:
            self.note_once(text)
        target = "standard output" if job.target is None else job.target
        try:
            self._write(job, outcome.data)
        except (RCCError, OSError) as error:
            self._fail(f"cannot write {target}: {cause_of(error)}")
            return
        may_share_the_stream = job.target is None or is_stream(job.target) or job.target.is_relative_to("/dev")
        terminal.say(
            f"{job.source} -> {target}: {outcome.summary}", stream=sys.stderr if may_share_the_stream else None
        )

    def note_once(self, text: str) -> None:
        if text not in self._seen_notes:
            self._seen_notes.add(text)
            terminal.note(text) if self._is_first_rank else self.deferred_notes.append(text)

    def _write(self, job: Job, data: bytes) -> None:
        if job.target is not None:
            write_atomically(job.target, data, overwrite=self._batch.force)
            return
        try:
            sys.stdout.buffer.write(data)
            sys.stdout.buffer.flush()
        except OSError:
            terminal.silence(sys.stdout)
            raise

    def _fail(self, message: str) -> None:
        terminal.fail(message)
        self.succeeded = False
