"""Do one thing in a copy of this process, and another here meanwhile.

Threads would not do: importing torch and fitting a surface both hold the interpreter's lock.
"""

import ctypes
import os
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Callable
from typing import NoReturn, TypeVar

Result = TypeVar("Result")

_PR_SET_PDEATHSIG = 1


def has_second_core() -> bool:
    """A process can be copied safely only on Linux, and only while it has one thread."""
    if sys.platform != "linux" or "torch" in sys.modules or threading.active_count() > 1:
        return False
    return len(os.sched_getaffinity(0)) > 1


def on_second_core(work: Callable[[], Result], meanwhile: Callable[[], object]) -> Result:
    """`work` must change nothing but its result. If the copy fails, it is done again here, so that
    an error is raised with its own traceback.
    """
    reading, writing = os.pipe()
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        child = os.fork()  # Python counts Arrow's idle threads, which survive a fork
    if not child:
        _work_and_exit(work, writing)
    os.close(writing)
    try:
        with os.fdopen(reading, "rb") as pipe:
            meanwhile()
            sent = pipe.read()
    finally:
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
    try:
        result: Result = pickle.loads(sent)
    except (EOFError, pickle.UnpicklingError):
        return work()
    return result


def _work_and_exit(work: Callable[[], object], writing: int) -> NoReturn:
    try:
        # It shares the run's lock, so it must not outlive a parent that is killed.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        data = pickle.dumps(work())
        with os.fdopen(writing, "wb") as pipe:
            pipe.write(data)
    finally:
        os._exit(0)
