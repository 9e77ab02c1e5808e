"""Run independent work on several cores, in forked worker processes.

Threads would not do: imports, PDE steps and a simulation's many small tensors all hold the
interpreter's lock. Work that is shared must change nothing but its result, which is then the same
on any number of cores.
"""

import ctypes
import os
import pickle
import select
import signal
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import NoReturn, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_MAX_CORES = 4  # each holds a simulation of its own in memory
# Shorter work would not repay a fork and the pickling of its result.
_MIN_SECONDS_TO_FORK = 0.1
# Work may take any time, but a worker that uses no CPU at all over this many polls in a row has
# hung. Polls are counted, not seconds, so that suspending the whole command does not count.
_POLL_SECONDS, _MAX_IDLE_POLLS = 1.0, 120
_PIPE_BYTES = 2**16  # what a Linux pipe holds
_PR_SET_PDEATHSIG = 1  # from <linux/prctl.h>

_may_fork = False


class WorkerError(RuntimeError):
    """A worker died or hung; or, as the cause of a worker's exception, its traceback there."""


def allow_copies(allowed: bool = True) -> None:
    """Turn forking on or off. Only the command turns it on: the Python API never forks."""
    global _may_fork
    _may_fork = allowed


def usable_cores() -> int:
    """One, unless it is safe to fork: on Linux, with a single thread and no GPU in use.

    A lock held by another thread would stay locked in the child. Python does not see the threads
    of Arrow, BLAS or jemalloc, so the kernel's list is read.
    """
    if (
        not _may_fork
        or sys.platform != "linux"
        or len(list(Path("/proc/self/task").glob("*"))) != 1
    ):
        return 1
    torch = sys.modules.get("torch")
    if torch and (torch.get_num_threads() > 1 or torch.cuda.is_initialized()):
        return 1
    return min(len(os.sched_getaffinity(0)), _MAX_CORES)


def on_second_core(work: Callable[[], Result], meanwhile: Callable[[], object]) -> Result:
    """The result of `work`, done by a worker, if there can be one, while `meanwhile` runs here."""
    with _forked(work) if usable_cores() > 1 else nullcontext(work) as result:
        meanwhile()
        return result()


def on_all_cores(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """[work(item) for item in items]. The first ones show whether the rest are worth sharing."""
    results: list[Result] = []
    start = time.perf_counter()
    for done, item in enumerate(items, start=1):
        results.append(work(item))
        left = len(items) - done
        is_long = (time.perf_counter() - start) / done * left > _MIN_SECONDS_TO_FORK
        if is_long and min(usable_cores(), left) > 1:
            return results + in_shares(lambda share: list(map(work, share)), items[done:])
    return results


def in_shares(
    work: Callable[[Sequence[Item]], list[Result]], items: Sequence[Item]
) -> list[Result]:
    """work(items), with each core given a share of them. The first item stays in this process."""
    if (cores := min(usable_cores(), len(items))) <= 1:
        return work(items)

    def share(core: int) -> list[Result]:
        return work(items[core::cores])

    with ExitStack() as stack:
        allow_copies(False)  # every core is now taken
        stack.callback(allow_copies)
        others = [stack.enter_context(_forked(partial(share, n))) for n in range(1, cores)]
        shares = [share(0), *(result() for result in others)]
    return [shares[n % cores][n // cores] for n in range(len(items))]


@contextmanager
def _forked(work: Callable[[], Result]) -> Iterator[Callable[[], Result]]:
    """Start the work, and give a function that waits for its result or raises its exception."""
    reading, writing = os.pipe()
    try:
        pid = os.fork()
    except OSError:
        pid = None  # no memory or no process to spare, so the work is done here
    if pid == 0:
        _work_and_exit(work, writing)
    os.close(writing)
    running = pid is not None

    def result() -> Result:
        nonlocal running
        if pid is None:
            return work()
        message = _read_to_end(reading, pid)
        running = False
        ending = _reap(pid)
        try:
            value: Result
            value, error, trace = pickle.loads(message)
        except (EOFError, pickle.UnpicklingError):
            raise WorkerError(
                f"A worker process {ending} before it gave its result. If memory ran out, use "
                "fewer cores with taskset."
            ) from None
        if error is not None:
            raise error from WorkerError(f"In a worker process:\n{trace}")
        return value

    try:
        yield result
    finally:
        os.close(reading)
        if pid and running:
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
            _reap(pid)


def _read_to_end(pipe: int, pid: int) -> bytes:
    """All that the worker writes, for as long as it keeps using the CPU.

    A worker that waits for workers of its own uses a little on each poll, and watches them itself.
    """
    poller, chunks = select.poll(), list[bytes]()
    poller.register(pipe, select.POLLIN)
    idle_polls, last_used = 0, None
    while idle_polls < _MAX_IDLE_POLLS:
        if not poller.poll(1000 * _POLL_SECONDS):
            used = _cpu_nanoseconds(pid)
            idle_polls = idle_polls + 1 if used is not None and used == last_used else 0
            last_used = used
        elif chunk := os.read(pipe, _PIPE_BYTES):
            chunks.append(chunk)
        else:
            return b"".join(chunks)
    raise WorkerError(
        f"A worker process hung: it used no CPU for {_MAX_IDLE_POLLS * _POLL_SECONDS:g} seconds. "
        "On one core, as with taskset -c 0, there are no workers."
    )


def _cpu_nanoseconds(pid: int) -> int | None:
    """The CPU time that a process has used, if the system says."""
    clock = ctypes.c_int()
    with suppress(OSError):
        if ctypes.CDLL(None).clock_getcpuclockid(pid, ctypes.byref(clock)) == 0:
            return time.clock_gettime_ns(clock.value)
    return None


def _reap(pid: int) -> str:
    """Wait for a worker that is ending, and say how it ended."""
    try:
        code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    except ChildProcessError:  # where SIGCHLD is ignored, the kernel keeps no status
        return "ended"
    return f"was killed by signal {-code}" if code < 0 else f"exited with status {code}"


def _work_and_exit(work: Callable[[], object], writing: int) -> NoReturn:
    """In the worker: send (result, exception, traceback), and run none of the parent's clean-up."""
    status = 1
    try:
        # It shares the run's lock, so it must not outlive a parent that is killed.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        try:
            message = pickle.dumps((work(), None, ""))
        except BaseException as error:
            message = pickle.dumps((None, _picklable(error), traceback.format_exc()))
        with os.fdopen(writing, "wb") as pipe:
            pipe.write(message)
        status = 0
    finally:
        os._exit(status)


def _picklable(error: BaseException) -> BaseException:
    """The exception itself, or its description if it would not survive pickling."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return WorkerError(f"{type(error).__name__}: {error}")
    return error
