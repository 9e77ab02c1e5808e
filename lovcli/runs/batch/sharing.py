"""Proof that a worker writes into the batch's folder, and not into its own of the same name."""

import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from lovcli.errors import InputError
from lovcli.runs.store.directory import PRIVATE
from lovcli.runs.store.writing import writing_to

Value = TypeVar("Value")


@dataclass(frozen=True)
class Receipts:
    """A folder with a random name, in which a worker leaves a file for each job that it starts."""

    run_dir: Path
    folder: Path

    def sign_and_run(self, name: str, task: Callable[[], Value]) -> Value:
        """On the worker, which writes nothing if it cannot see the folder."""
        if not self.folder.is_dir():
            raise self.not_shared()
        with writing_to(self.run_dir):
            (self.folder / name).touch()
        return task()

    def has(self, name: str) -> bool:
        """False if the worker sees the folder but keeps its writes, as a container may."""
        return (self.folder / name).exists()

    def not_shared(self) -> InputError:
        return InputError(
            f"Its worker does not share {self.run_dir} with this machine. Give a --run-dir that "
            "every worker has mounted at that path."
        )


@contextmanager
def receipts_in(run_dir: Path) -> Iterator[Receipts]:
    with writing_to(run_dir):
        folder = tempfile.TemporaryDirectory(dir=run_dir / PRIVATE, ignore_cleanup_errors=True)
    with folder as name:
        # Workers may run as another user, with the same rights as to the rest of the batch.
        with suppress(OSError):
            shutil.copymode(run_dir, name)
        yield Receipts(run_dir, Path(name))
