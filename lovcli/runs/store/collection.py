"""A folder of run directories, with a few files of its own: a batch's or a backtest's."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from pathlib import Path

from lovcli.errors import InputError
from lovcli.runs.store.directory import PRIVATE, locked, refuse_foreign_files, set_aside
from lovcli.runs.store.inputs import was_read_from
from lovcli.runs.store.writing import writing_to


def check_spares_inputs(
    path: Path, kind: str, own_files: Sequence[str], inputs: Iterable[Path | None]
) -> None:
    for file, name in product(filter(None, inputs), own_files):
        if was_read_from(file, path / name):
            raise InputError(
                f"{path / name} is an input, and the {kind} keeps a file of its own under that "
                "name. Leave it out, or give another --run-dir."
            )


@contextmanager
def open_collection(path: Path, kind: str, own_files: Sequence[str], force: bool) -> Iterator[None]:
    """Lock it. With `force` it may hold other files, and those in the way are set aside."""
    marker = path / PRIVATE / kind
    with writing_to(path):
        if not (force or marker.exists()):
            refuse_foreign_files(path)
    with locked(path):
        with writing_to(path):
            if not marker.exists():
                for name in own_files:
                    set_aside(path / name)
                marker.touch()
        yield
