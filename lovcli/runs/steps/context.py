"""All that a step is given: settings, earlier artifacts, and somewhere to put its own."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from lovcli.runs.config.settings import Settings
from lovcli.runs.observer import Observer
from lovcli.runs.store.manifest import Record, json_bytes
from lovcli.runs.store.reader import RunReader
from lovcli.runs.store.spreadsheet import to_csv

CHECKPOINT = "checkpoint.pt"


class Context(RunReader):
    """A step's view of its run.

    It reads only the steps that this one depends on, directly or not, so a result cannot rest on
    something whose change would go unnoticed. What it writes is held back, and appears in the run
    directory all at once when the step returns.
    """

    def __init__(
        self,
        path: Path,
        records: Mapping[str, Record],
        *,
        step: str,
        settings: Settings,
        observer: Observer,
        shared: dict[str, Any],
        chains: tuple[Path, ...],
        input_path: Path | None,
        warm_start: RunReader | None,
        partial: bytes | None,
        commit_partial: Callable[[dict[str, bytes]], None],
    ) -> None:
        super().__init__(path, records)
        self.settings = settings
        self.chains = chains
        """The files that together hold the chain, if the command was given any."""
        self.input_path = input_path
        """The file that the step is to read, if the command was given one."""
        self.warm_start = warm_start
        """The run to start from, if there is one and this step takes one."""
        self.shared = shared
        """What a step leaves for a later one of the same command, to spare it the work."""
        self.written: dict[str, bytes] = {}
        self.warnings: list[str] = []
        self._step = step
        self._observer = observer
        self._partial = partial
        self._commit_partial = commit_partial

    def write_bytes(self, name: str, data: bytes) -> None:
        """Add an artifact."""
        self.written[name] = data

    def write_text(self, name: str, text: str) -> None:
        """Add a UTF-8 artifact."""
        self.write_bytes(name, text.encode())

    def write_json(self, name: str, value: Any) -> None:
        """Add a JSON artifact. Pydantic models, dates and NumPy values are converted."""
        self.write_bytes(name, json_bytes(value))

    def write_csv(self, name: str, table: pd.DataFrame) -> None:
        """Add a CSV artifact, without the index."""
        self.write_bytes(name, to_csv(table))

    def write_parquet(self, name: str, table: pd.DataFrame) -> None:
        """Add a Parquet artifact, without the index."""
        self.write_bytes(name, table.to_parquet(index=False))

    def warn(self, text: str) -> None:
        """Tell the user now, and keep the warning in the step's summary."""
        self.warnings.append(text)
        self._observer.warned(text)

    def progress(self, done: int, total: int, note: str = "") -> None:
        """Report progress, as often as is convenient."""
        self._observer.progressed(self._step, done, total, note)

    def save_partial(self, checkpoint: bytes) -> None:
        """Write checkpoint.pt at once, as the point to resume from if the step is cut short.

        A step that returns must still write its final checkpoint as an artifact.
        """
        self._commit_partial({CHECKPOINT: checkpoint})

    def load_partial(self) -> bytes | None:
        """The last checkpoint of an interrupted attempt that was made from the same things."""
        return self._partial
