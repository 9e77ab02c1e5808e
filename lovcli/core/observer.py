"""How a fit tells its caller what is going on."""

from typing import Any

INPUT_WARNINGS = "input_warnings"
"""The key, in a summary, of those of its warnings that `--strict` makes errors."""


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
    """One step's warnings and progress. The observer hears of each at once."""

    def __init__(self, step: str, observer: Observer | None = None) -> None:
        self.warnings: list[str] = []
        self._of_inputs: list[str] = []
        self._step, self._observer = step, observer or Observer()

    @property
    def summary(self) -> dict[str, list[str]]:
        return {"warnings": self.warnings, INPUT_WARNINGS: self._of_inputs}

    def warn(self, *texts: str) -> None:
        """Of something that the user gave: a file, a flag or a setting."""
        self._of_inputs += texts
        self.warn_of_fit(*texts)

    def warn_of_fit(self, *texts: str) -> None:
        """Of what a fit to sound inputs may also come to. `--strict` lets it pass."""
        for text in texts:
            self.warnings.append(text)
            self._observer.warned(text)

    def progress(self, done: int, total: int, note: str = "") -> None:
        self._observer.progressed(self._step, done, total, note)
