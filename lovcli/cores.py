"""Run independent work on several cores, in forked worker processes.

Threads would seldom do: imports, PDE steps and a simulation's many small tensors all hold the
interpreter's lock. Work that is shared must change nothing but its result, which is then the same
on any number of cores.
"""

import ctypes
import multiprocessing
import os
import pickle
import signal
import sys
import time
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_MAX_CORES = 4  # each holds a simulation of its own in memory
# Shorter work would not repay a fork and the pickling of its result.
_MIN_SECONDS_TO_FORK = 0.1
_PR_SET_PDEATHSIG = 1  # from <linux/prctl.h>

_may_fork = False


class WorkerError(RuntimeError):
    """A worker died; or, as the cause of a worker's exception, its traceback there."""


def allow_forking(allowed: bool = True) -> None:
    """Turn forking on or off. Only the command turns it on: the Python API never forks."""
    global _may_fork
    _may_fork = allowed


def hide_unused_gpus(devices: Iterable[str]) -> None:
    """Hide the GPUs if all the command's `devices` are the CPU. Call it before torch counts them.

    At its first gradient torch starts a thread for each GPU that it sees, even for work on the CPU,
    and a process with threads is not forked. ROCm's builds read the same variable.
    """
    if _may_fork and all(device == "cpu" for device in devices):
        os.environ["CUDA_VISIBLE_DEVICES"] = ""


def usable_cores() -> int:
    """Return one, unless it is safe to fork: on Linux, with a single thread and no GPU in use.

    A lock held by another thread would stay locked in the child. Python does not see the threads
    of Arrow, BLAS or jemalloc, so the kernel's list is read.
    """
    if sys.platform != "linux" or not _may_fork or len([*Path("/proc/self/task").glob("*")]) != 1:
        return 1
    torch = sys.modules.get("torch")
    if torch and (torch.get_num_threads() > 1 or torch.cuda.is_initialized()):
        return 1
    return min(len(os.sched_getaffinity(0)), _MAX_CORES)


def on_second_core(work: Callable[[], Result], meanwhile: Callable[[], object]) -> Result:
    """Return what `work` gives. A worker does it, if there can be one, while `meanwhile` runs."""
    with _forked(work) if usable_cores() > 1 else nullcontext(work) as result:
        meanwhile()
        return result()


def on_all_cores(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Return [work(item) for item in items]. The first show whether the rest are worth sharing."""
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
    """Return work(items), with each core given a share. The first item stays in this process."""
    if (cores := min(usable_cores(), len(items))) <= 1:
        return work(items)
    own_work, *other_work = (partial(work, items[core::cores]) for core in range(cores))
    with ExitStack() as stack:
        allow_forking(False)  # every core is now taken
        stack.callback(allow_forking)
        others = [stack.enter_context(_forked(share)) for share in other_work]
        shares = [own_work(), *(result() for result in others)]
    return [shares[n % cores][n // cores] for n in range(len(items))]


def in_threads(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Return [work(item) for item in items], for large matrix products, which release the lock."""
    if (cores := usable_cores()) == 1:
        return [work(item) for item in items]
    with ThreadPoolExecutor(cores) as pool:
        return list(pool.map(work, items))


@contextmanager
def _forked(work: Callable[[], Result]) -> Iterator[Callable[[], Result]]:
    """Start the work, and give a function that waits for its result or raises its exception.

    A pool would start threads, and could not take a closure.
    """
    receiver, sender = multiprocessing.Pipe(duplex=False)
    worker = multiprocessing.get_context("fork").Process(target=_send, args=(work, sender))

    def result() -> Result:
        value: Result
        try:
            value, error, trace = pickle.loads(receiver.recv_bytes())
        except (EOFError, OSError):
            worker.join()
            raise WorkerError(
                f"A worker process ended with status {worker.exitcode} before it gave its result. "
                "If memory ran out, use fewer cores with taskset."
            ) from None
        if error is not None:
            raise error from WorkerError(f"In a worker process:\n{trace}")
        return value

    with receiver, ExitStack() as stack:
        try:
            with sender:
                worker.start()
            stack.callback(worker.join)
            stack.callback(worker.kill)
        except OSError:
            pass  # there is no memory or no process to spare, so the work is done here
        yield result if worker.pid else work


def _send(work: Callable[[], object], sender: Connection) -> None:
    """In the worker, send the result, or else the exception and its traceback."""
    # It shares the run's lock, so it must not outlive its parent, which also answers Ctrl-C for it.
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    # `send` would pass a tensor as shared memory, which is out of reach once the worker has ended.
    try:
        sender.send_bytes(pickle.dumps((work(), None, "")))
    except Exception as error:
        sender.send_bytes(pickle.dumps((None, error, traceback.format_exc())))
