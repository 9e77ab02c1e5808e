"""All that a step is given: settings, earlier artifacts, and somewhere to put its own."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from lovcli.calibration.results import Result, SharedWork
from lovcli.progress import Observer, StepLog
from lovcli.readers.vendors.records import Records
from lovcli.runs.store.manifest import Record
from lovcli.runs.store.reader import CHECKPOINT, RunReader, result_files
from lovcli.settings import Settings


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
        held: Mapping[str, bytes],
        *,
        step: str,
        settings: Settings,
        observer: Observer,
        shared: SharedWork,
        chains: tuple[Path | Records, ...],
        run: RunReader,
        input_path: Path | None,
        warm_start: RunReader | None,
        partial: bytes | None,
        commit_partial: Callable[[dict[str, bytes]], None],
    ) -> None:
        super().__init__(path, records, held)
        self.settings = settings
        self.chains = chains
        """The files that together hold the chain, if the command was given any."""
        self.run = run
        """Every current step, for a check that leaves no trace in what this one keeps."""
        self.input_path = input_path
        """The file that the step is to read, if the command was given one."""
        self.warm_start = warm_start
        """The run to start from, if there is one and this step takes one."""
        self.shared = shared
        """What a step leaves for a later one of the same command, to spare it the work."""
        self.written: dict[str, bytes] = {}
        self.log = StepLog(step, observer)
        self._step = step
        self._partial = partial
        self._commit_partial = commit_partial

    def keep(self, result: Result[object]) -> dict[str, Any]:
        """Add the artifacts that hold a result of the core, and give its summary."""
        self.written |= result_files(self._step, result)
        return result.summary

    def save_partial(self, checkpoint: bytes) -> None:
        """Write checkpoint.pt at once, as the point to resume from if the step is cut short.

        A step that returns must still write its final checkpoint as an artifact.
        """
        self._commit_partial({CHECKPOINT: checkpoint})

    def load_partial(self) -> bytes | None:
        """The last checkpoint of an interrupted attempt that was made from the same things."""
        return self._partial
