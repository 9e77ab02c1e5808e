"""Ctrl-C and SIGTERM unwind the command, at a point where that is safe."""

import signal
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_RETRY_SECONDS = 0.05


class Signalled(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        self.number = number


@contextmanager
def handling_signals() -> Iterator[None]:
    """For the whole of the command. After it they are ignored, as the process is ending."""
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
