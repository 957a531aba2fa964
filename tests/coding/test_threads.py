import multiprocessing
import threading

import pytest

from tests.helpers import threads
from torch_rcc.coding.arithmetic.threads import run_in_parallel


def meet(count):
    """Tasks that end only if each has a thread of its own."""
    barrier = threading.Barrier(count, timeout=20)
    assert sorted(run_in_parallel(lambda _: barrier.wait(), range(count))) == list(range(count))


@pytest.mark.parametrize("count", [1, 2, 5])
def test_nested_tasks_end_in_order_on_the_allowed_threads(count):
    seen = set()

    def row(tens):
        return run_in_parallel(lambda ones: seen.add(threading.get_ident()) or 10 * tens + ones, range(10))

    with threads(count):
        meet(count)
        assert run_in_parallel(row, range(10)) == [list(range(first, first + 10)) for first in range(0, 100, 10)]
    assert len(seen) <= count


@pytest.mark.parametrize("on_the_caller", [True, False])
def test_a_failure_on_any_thread_is_raised(on_the_caller):
    barrier, caller = threading.Barrier(2, timeout=20), threading.get_ident()

    def work(_):
        barrier.wait()
        if (threading.get_ident() == caller) == on_the_caller:
            raise MemoryError

    with threads(2), pytest.raises(MemoryError):
        run_in_parallel(work, range(2))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="this system cannot fork")
def test_a_forked_process_gets_threads_of_its_own():
    with threads(2):
        meet(2)
        child = multiprocessing.get_context("fork").Process(target=meet, args=[2])
        child.start()
        child.join()
    assert child.exitcode == 0
