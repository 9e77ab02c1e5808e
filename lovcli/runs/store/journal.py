"""Keep a run's events in its log file as well as passing them on."""

import time
from typing import Any

from lovcli.progress import Observer
from lovcli.runs.store.directory import RunDirectory

PROGRESS_LINES = 4  # a step: enough to show that it is alive, without filling the log
_LONGEST_SILENCE = 30.0  # seconds, after which a step that is still working logs another line


class Journal(Observer):
    """Logs every event, and tells `observer` of it too."""

    def __init__(self, directory: RunDirectory, observer: Observer) -> None:
        self._directory = directory
        self._observer = observer
        self._parts_logged: dict[str, int] = {}
        self._last_noted = time.monotonic()

    def noted(self, text: str) -> None:
        self._note(text)
        self._observer.noted(text)

    def detailed(self, text: str) -> None:
        self._note(text)
        self._observer.detailed(text)

    def warned(self, text: str) -> None:
        self._directory.log(f"warning: {text}")
        self._observer.warned(text)

    def progressed(self, step: str, done: int, total: int, note: str) -> None:
        self._observer.progressed(step, done, total, note)
        part = PROGRESS_LINES * done // max(total, done, 1)
        logged = self._parts_logged.get(step, 0)
        if part > logged or time.monotonic() - self._last_noted > _LONGEST_SILENCE:
            self._parts_logged[step] = max(part, logged)
            self.detailed(f"{step}: {done}/{total} {note}".rstrip())

    def finished(self, step: str, summary: dict[str, Any]) -> None:
        self._observer.finished(step, summary)

    def _note(self, text: str) -> None:
        self._last_noted = time.monotonic()
        self._directory.log(text)
