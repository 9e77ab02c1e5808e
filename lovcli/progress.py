"""How long work tells its caller what is going on."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from lovcli.cores import on_all_cores

Item = TypeVar("Item")
Result = TypeVar("Result")
Listener = Callable[[int, int, str], None]
"""Hears how many items are done, of how many, and what they are."""

_QUIET_SECONDS = 3.0  # work that ends sooner needs no progress

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)

INPUT_WARNINGS = "input_warnings"
"""The key, in a summary, of those of its warnings that `--strict` makes errors."""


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


@contextmanager
def as_part(done: int, total: int) -> Iterator[None]:
    """Report the work inside as the next part of a larger one, of which so much is done."""
    outer = _listener.get()
    token = _listener.set(outer and (lambda n, of, what: outer(done, total, f"{what}: {n}/{of}")))
    try:
        yield
    finally:
        _listener.reset(token)


def report(done: int, total: int, what: str) -> None:
    if listener := _listener.get():
        listener(done, total, what)


def with_progress(work: Callable[[Item], Result], items: Sequence[Item], what: str) -> list[Result]:
    """Do as `on_all_cores` does. Cores take items in turn, so this one's place stands for all."""

    def at(place: int) -> Result:
        report(place, len(items), what)
        return work(items[place])

    return on_all_cores(at, range(len(items)))


class Observer:
    """Hears of events and ignores them. Subclass it to show them."""

    def noted(self, text: str) -> None:
        """A line for the log, such as that a step is done or was skipped."""

    def detailed(self, text: str) -> None:
        """A line for the log that a short output leaves out, such as that a step has started."""
        self.noted(text)

    def warned(self, text: str) -> None:
        """Something that the user should look into."""

    def progressed(self, step: str, done: int, total: int, note: str) -> None:
        """A step has done `done` of at most `total` units of work."""

    def finished(self, step: str, summary: dict[str, Any]) -> None:
        """A step is finished, or was already. `summary` is that of the whole run so far."""


class StepLog:
    """Gathers one step's warnings for its summary, and tells the observer of its progress."""

    def __init__(self, step: str, observer: Observer | None = None) -> None:
        self.summary: dict[str, list[str]] = {"warnings": [], INPUT_WARNINGS: []}
        self._step, self._observer = step, observer or Observer()

    def warn(self, *texts: str) -> None:
        """Warn of something that the user gave: a file, a flag or a setting."""
        self.summary[INPUT_WARNINGS] += texts
        self.warn_of_fit(*texts)

    def warn_of_fit(self, *texts: str) -> None:
        """Warn of what a fit to sound inputs may also come to. `--strict` lets it pass."""
        self.summary["warnings"] += texts

    def progress(self, done: int, total: int, note: str = "") -> None:
        self._observer.progressed(self._step, done, total, note)
