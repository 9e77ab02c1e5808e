"""Share work among cores, in copies of this process.

Threads would not do: imports, PDE steps and a simulation's many small tensors all hold the
interpreter's lock. Work that is shared must change nothing but its result, which is then the same
on any number of cores.
"""

import ctypes
import os
import pickle
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import NoReturn, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_CORES = 4  # each holds a simulation of its own in memory
_WORTH_A_COPY = 0.1  # seconds
_PR_SET_PDEATHSIG = 1

_may_copy = False


def allow_copies(allowed: bool = True) -> None:
    """For the command alone: a library has no right to copy the process of its caller."""
    global _may_copy
    _may_copy = allowed


def usable_cores() -> int:
    """A process can be copied safely only on Linux, with one thread and no GPU in use."""
    if not _may_copy or sys.platform != "linux" or threading.active_count() > 1:
        return 1
    torch = sys.modules.get("torch")
    if torch and (torch.get_num_threads() > 1 or torch.cuda.is_initialized()):
        return 1
    return min(len(os.sched_getaffinity(0)), _MOST_CORES)


def on_second_core(work: Callable[[], Result], meanwhile: Callable[[], object]) -> Result:
    """The result of `work`, done in a copy while this process does something else."""
    with _in_a_copy(work) as result:
        meanwhile()
        return result()


def on_all_cores(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """[work(item) for item in items]. The first ones show whether the rest are worth sharing."""
    results: list[Result] = []
    start = time.perf_counter()
    for done, item in enumerate(items, start=1):
        results.append(work(item))
        left = len(items) - done
        is_long = (time.perf_counter() - start) / done * left > _WORTH_A_COPY
        if is_long and min(usable_cores(), left) > 1:
            return results + in_shares(lambda share: list(map(work, share)), items[done:])
    return results


def in_shares(
    work: Callable[[Sequence[Item]], list[Result]], items: Sequence[Item]
) -> list[Result]:
    """work(items), with each core given a share of them. The first item stays in this process."""
    if (cores := min(usable_cores(), len(items))) <= 1:
        return work(items)

    def hand(core: int) -> list[Result]:
        return work(items[core::cores])

    with ExitStack() as stack:
        allow_copies(False)  # every core is now taken
        stack.callback(allow_copies)
        others = [stack.enter_context(_in_a_copy(partial(hand, n))) for n in range(1, cores)]
        hands = [hand(0), *(result() for result in others)]
    return [hands[n % cores][n // cores] for n in range(len(items))]


@contextmanager
def _in_a_copy(work: Callable[[], Result]) -> Iterator[Callable[[], Result]]:
    """Start the work, and give a function that waits for its result.

    If the copy fails, the work is done again here, so that an error has its own traceback.
    """
    reading, writing = os.pipe()
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            child = os.fork()  # Python counts Arrow's idle threads, which survive a fork
    except OSError:
        child = None  # no memory or no process to spare
    if child == 0:
        _work_and_exit(work, writing)
    os.close(writing)

    def result() -> Result:
        try:
            sent: Result = pickle.load(pipe)
        except (EOFError, pickle.UnpicklingError):
            return work()
        return sent

    try:
        with os.fdopen(reading, "rb") as pipe:
            yield result
    finally:
        if child:
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)


def _work_and_exit(work: Callable[[], object], writing: int) -> NoReturn:
    try:
        # It shares the run's lock, so it must not outlive a parent that is killed.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        data = pickle.dumps(work())
        with os.fdopen(writing, "wb") as pipe:
            pipe.write(data)
    finally:
        os._exit(0)
