"""Dask workers, local or of an existing cluster, behind one small interface."""

import logging
import os
import signal
import sys
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from importlib import import_module
from multiprocessing import resource_tracker
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from lovcli.errors import InputError

Key = TypeVar("Key")
Value = TypeVar("Value")

_LOOPBACK = "127.0.0.1"
_LOCAL_SETTINGS = {
    # Dask has malloc hand every freed array back to the system, and a simulation then spends a
    # third of its time in page faults.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    # Only the dashboard reads the profile.
    "distributed.worker.profile.enabled": False,
}


@dataclass(frozen=True)
class Workers:
    """A Dask client, and the number of threads that each of its tasks may use."""

    client: Any
    threads: int

    def run(
        self, tasks: Mapping[Key, Callable[[], Value]]
    ) -> Iterator[tuple[Key, Value | BaseException]]:
        """Yield each task's key with its value or its error, as it ends.

        Dask gives the tasks of a worker that dies to another, a few times over, and then fails them
        all, those that only waited there too. So if several fail that way, each is tried alone.
        """
        suspects: dict[Key, BaseException] = {}
        for key, outcome in self._outcomes(tasks):
            if isinstance(outcome, _distributed().KilledWorker):
                suspects[key] = outcome
            else:
                yield key, outcome
        for key, error in suspects.items():
            yield from self._outcomes({key: tasks[key]}) if len(suspects) > 1 else [(key, error)]

    def _outcomes(
        self, tasks: Mapping[Key, Callable[[], Value]]
    ) -> Iterator[tuple[Key, Value | BaseException]]:
        futures = {
            self.client.submit(_attempt, task, self.threads, pure=False): key
            for key, task in tasks.items()
        }
        for future in _distributed().as_completed(futures):
            try:
                outcome = future.result()
            except Exception as error:
                outcome = error
            yield futures[future], outcome


def check_available() -> None:
    """Refuse if Dask is not installed."""
    _distributed()


@contextmanager
def connect(workers: int | None, scheduler: str | None) -> Iterator[Workers]:
    """Join the cluster at `scheduler`, or start `workers` processes on this machine."""
    if scheduler:
        with _join(scheduler) as client:
            # A cluster gives each task one core's worth of a worker.
            yield Workers(client, threads=1)
        return
    cores = import_module("dask.system").CPU_COUNT
    workers = workers or cores
    with import_module("dask.config").set(_LOCAL_SETTINGS), ExitStack() as stack:
        # Ctrl-C then waits for the start to end. Dask cannot close a cluster that is half started.
        with ThreadPoolExecutor(1) as thread:
            client = thread.submit(_start_local, workers, stack).result()
        yield Workers(client, threads=max(1, cores // workers))


def _start_local(workers: int, stack: ExitStack) -> Any:
    """The client of a new cluster, which `stack` closes. Call it in a thread of its own.

    The workers inherit that thread's mask. A terminal sends Ctrl-C to them too, and one that is
    still importing would print a traceback.
    """
    if sys.platform != "win32":
        resource_tracker.ensure_running()  # the first spawn would start it, and clear the mask
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    client = _distributed().Client(stack.enter_context(_local_cluster(workers)))
    stack.callback(client.close)
    return client


def _distributed() -> Any:
    try:
        return import_module("distributed")
    except ImportError:
        raise InputError(
            "batch needs Dask, which is not installed. In lovcli's source folder, run: "
            "pip install '.[cluster]'"
        ) from None


def _join(scheduler: str) -> Any:
    try:
        return _distributed().Client(scheduler)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {scheduler} ({error}). "
            "Give its address as tcp://HOST:8786."
        ) from None


def _local_cluster(workers: int) -> Any:
    return _distributed().LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=True,
        host=_LOOPBACK,
        dashboard_address=None,
        # Without a dashboard the scheduler still serves HTTP, by default on every interface.
        scheduler_kwargs={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
        # Dask's limit pauses a worker until it can spill results, and ours hold none to spill.
        memory_limit=None,
        silence_logs=logging.CRITICAL,
    )


def _attempt(task: Callable[[], Value], threads: int) -> Value | Exception:
    """Runs on a worker. An error is returned, since Dask would log a raised one as its own."""
    _limit_threads(threads)
    try:
        return task()
    except Exception as error:
        return error


def _limit_threads(threads: int) -> None:
    """The environment steers the libraries that are yet to load, and calls steer the rest."""
    # The threads go to torch, and NumPy's would only spin beside them.
    os.environ.update(
        OMP_NUM_THREADS=str(threads), MKL_NUM_THREADS=str(threads), OPENBLAS_NUM_THREADS="1"
    )
    threadpool_limits({"openmp": threads, "blas": 1})
    if "torch" in sys.modules:
        import_module("torch").set_num_threads(threads)
