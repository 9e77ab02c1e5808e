"""Keep a run's events in its log file as well as passing them on."""

from typing import Any

from lovcli.core.observer import Observer
from lovcli.runs.store.directory import RunDirectory

PROGRESS_LINES = 4  # a step: enough to show that it is alive, without filling the log


class Journal(Observer):
    """Logs every event, and tells `observer` of it too."""

    def __init__(self, directory: RunDirectory, observer: Observer) -> None:
        self._directory = directory
        self._observer = observer
        self._parts_logged: dict[str, int] = {}

    def noted(self, text: str) -> None:
        self._directory.log(text)
        self._observer.noted(text)

    def warned(self, text: str) -> None:
        self._directory.log(f"warning: {text}")
        self._observer.warned(text)

    def progressed(self, step: str, done: int, total: int, note: str) -> None:
        self._observer.progressed(step, done, total, note)
        part = PROGRESS_LINES * done // max(total, done, 1)
        if part > self._parts_logged.get(step, 0):
            self._parts_logged[step] = part
            self.noted(f"{step}: {done}/{total} {note}".rstrip())

    def finished(self, step: str, summary: dict[str, Any]) -> None:
        self._observer.finished(step, summary)
