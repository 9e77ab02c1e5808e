"""Progress of long work, for a caller that is many layers above it."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from lovcli.cores import on_all_cores

Item = TypeVar("Item")
Result = TypeVar("Result")
Listener = Callable[[int, int, str], None]
"""Hears how many items are done, of how many, and what they are."""

_QUIET_SECONDS = 3.0  # work that ends sooner needs no progress

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def reported_to(listener: Listener) -> Iterator[None]:
    pid, start = os.getpid(), time.monotonic()

    def hear(done: int, total: int, what: str) -> None:
        # A forked worker says nothing, since it shares the terminal.
        if os.getpid() == pid and time.monotonic() - start >= _QUIET_SECONDS:
            listener(done, total, what)

    token = _listener.set(hear)
    try:
        yield
    finally:
        _listener.reset(token)


def report(done: int, total: int, what: str) -> None:
    if listener := _listener.get():
        listener(done, total, what)


def with_progress(work: Callable[[Item], Result], items: Sequence[Item], what: str) -> list[Result]:
    """`on_all_cores`. The cores take items in turn, so this one's place stands for all."""

    def at(place: int) -> Result:
        report(place, len(items), what)
        return work(items[place])

    return on_all_cores(at, range(len(items)))
