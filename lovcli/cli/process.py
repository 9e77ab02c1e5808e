"""Signals, exit statuses, streams and tuning: what the command sets for the whole process.

The Python API leaves all of it alone.
"""

import atexit
import ctypes
import errno
import gc
import os
import signal
import sys
import traceback
from collections.abc import Container, Iterator
from contextlib import contextmanager
from enum import IntEnum
from types import FrameType
from typing import Any

from lovcli.cores import allow_forking
from lovcli.errors import InputError, printable

_RETRY_SECONDS = 0.05
_OUTPUT, _ERROR = 1, 2
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's <malloc.h>
_MEGABYTE = 2**20


class Signalled(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        self.number = number


@contextmanager
def handling_signals() -> Iterator[None]:
    """Turn Ctrl-C and SIGTERM into `Signalled`. After the block they are ignored."""
    if sys.platform != "win32":
        # A parent may pass it on ignored, and no child's status could then be collected.
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    heard = [signal.SIGTERM]
    if signal.getsignal(signal.SIGINT) != signal.SIG_IGN:  # as a shell has it for a background job
        heard.append(signal.SIGINT)
    for number in heard:
        signal.signal(number, _interrupt)
    try:
        yield
    finally:
        for number in heard:
            signal.signal(number, signal.SIG_IGN)
        if sys.platform != "win32":
            signal.setitimer(signal.ITIMER_REAL, 0)


def _interrupt(number: int, frame: FrameType | None) -> None:
    """Wait for any import to end: within one the exception may be lost, replaced, or fatal."""
    callers = (caller.f_code.co_filename for caller, _ in traceback.walk_stack(frame))
    if sys.platform == "win32" or not any(name.startswith("<frozen importlib") for name in callers):
        raise Signalled(number)
    signal.signal(signal.SIGALRM, lambda _, later: _interrupt(number, later))
    signal.setitimer(signal.ITIMER_REAL, _RETRY_SECONDS)


class Exit(IntEnum):
    """The statuses that scripts rely on. A signal gives 128 plus its number, as in a shell."""

    DONE = 0
    FAULT = 1
    BAD_INPUT = 2
    MISSED_FIT = 3


def worst_status(statuses: Container[str]) -> Exit:
    """Return the status of a command that runs many chains, from how each of them ended."""
    worst_first = {"fault": Exit.FAULT, "refused": Exit.BAD_INPUT, "missed": Exit.MISSED_FIT}
    return next((code for status, code in worst_first.items() if status in statuses), Exit.DONE)


@contextmanager
def exit_statuses() -> Iterator[None]:
    """End the program properly on any failure or interruption."""
    try:
        yield
    except InputError as error:
        say(f"error: {error}")
        raise SystemExit(Exit.BAD_INPUT) from None
    except KeyboardInterrupt as error:
        say("Interrupted. The same command resumes from here.")
        number = error.number if isinstance(error, Signalled) else signal.SIGINT
        raise SystemExit(128 + number) from None
    except Exception as error:
        # The pipeline adds a note when it has put the traceback in a log file.
        logged = hasattr(error, "__notes__")
        lines = traceback.format_exception_only(error) if logged else [traceback.format_exc()]
        say(f"error: this is a fault in lovcli.\n{''.join(lines).rstrip()}")
        raise SystemExit(Exit.FAULT) from None


def say(text: str) -> None:
    """Write plain lines to standard error."""
    print("\n".join(printable(line) for line in text.split("\n")), file=sys.stderr)


def outlast_lost_streams() -> None:
    """From here on, what cannot be written to a closed, broken or full stream is dropped."""
    # A closed stream's number would go to the next file opened, and the summaries into that file.
    while (spare := os.open(os.devnull, os.O_RDWR)) <= _ERROR:
        os.set_inheritable(spare, True)
    os.close(spare)
    sys.stdout, sys.stderr = _Outlasting(_OUTPUT, sys.stdout), _Outlasting(_ERROR, sys.stderr)


class _Outlasting:
    """Wraps Python's own stream, which alone knows how to write text to a Windows console."""

    def __init__(self, number: int, stream: Any) -> None:
        self._number = number
        self._stream: Any = stream or os.fdopen(number, "w", encoding="utf-8", closefd=False)
        self._stream.reconfigure(errors="backslashreplace")

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
            self._stream.flush()
        except OSError as error:
            with open(os.devnull, "wb") as nowhere:  # noqa: PTH123
                os.dup2(nowhere.fileno(), self._number)
            # A reader that leaves, as head does, has what it wanted. Windows calls that EINVAL.
            if self._number == _OUTPUT and error.errno not in (errno.EPIPE, errno.EINVAL):
                say(
                    f"warning: Cannot write to standard output: {error.strerror}. The command goes "
                    "on, and summary.json in the run directory has its figures."
                )
        return len(text)


def tune_process() -> None:
    """Make the command faster. Call it before NumPy, Arrow and torch are imported."""
    # Torch and pandas make a million objects that never die. Collecting among them, again and again
    # while they load and once more at exit, would take a second.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    # Arrays here are small. A second thread within one operation gains under a tenth, and on a busy
    # machine the two wait for each other, which can take nine times as long.
    for threads in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(threads, "1")
    # Importing Arrow would start jemalloc's background thread, and a process with a second thread
    # is not forked.
    os.environ.setdefault("JE_ARROW_MALLOC_CONF", "background_thread:false")
    allow_forking()
    # Otherwise each step of a simulation gives its arrays back, and faults them in again.
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, 32 * _MEGABYTE)
        mallopt(_M_TRIM_THRESHOLD, 256 * _MEGABYTE)
