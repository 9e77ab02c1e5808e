"""A run directory that one process holds, and that changes only by whole commits.

A commit writes every new file into .lovcli/staging and then renames that folder to
.lovcli/committed. Before the rename nothing has changed, whatever goes wrong. After it the files
only have to be moved into place, which the next process finishes if this one dies.
"""

import datetime as dt
import itertools
import os
import shutil
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from lovcli.errors import InputError, printable
from lovcli.progress import Observer
from lovcli.runs.store.files import (
    InputRegister,
    detach_hard_links,
    is_piped,
    refuse_links,
    was_read_from,
    write_durably,
    writing_to,
)
from lovcli.runs.store.manifest import (
    MANIFEST,
    DamagedManifestError,
    Manifest,
    Record,
    command_for,
    json_bytes,
    new_manifest,
    read_manifest,
)

CONFIG = "config.yaml"
SUMMARY = "summary.json"
LOG = "lovcli.log"
PRIVATE = ".lovcli"
_OR_FORCE = "Give a new or empty --run-dir, or add --force to write beside them."

_PROGRESS_LINES = 4  # a step: enough to show that it is alive, without filling the log
_LONGEST_SILENCE = 30.0  # seconds, after which a step that is still working logs another line


class RunFiles:
    """What an output must not replace: a run's own files, and those that were or are being read."""

    def __init__(self, path: Path, being_read: Iterable[Path] = ()) -> None:
        self.path = path
        self.manifest = _sound_manifest(path) or new_manifest({})
        self.inputs = _inputs_of(path)
        self._being_read = list(being_read)

    def has_input(self, file: Path) -> bool:
        """The inputs of a batch or a backtest count for every run in its folder."""
        registers = self.inputs, _inputs_of(self.path.resolve().parent)
        is_registered = any(register.holds(file) for register in registers)
        return is_registered or any(was_read_from(given, file) for given in self._being_read)


def _inputs_of(folder: Path) -> InputRegister:
    return InputRegister(folder / PRIVATE / "inputs.json")


class RunDirectory(RunFiles):
    """A locked run directory; `open_run` gives one."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._staging = path / PRIVATE / "staging"
        self._committed = path / PRIVATE / "committed"
        self._finish_commit()
        super().__init__(path)

    def note_inputs(self, files: Iterable[Path], rewritten: Iterable[str] = ()) -> None:
        """Name the files that the command reads. No output may replace one, now or later.

        Only the run's own files that are `rewritten` with all that they hold are exempt.
        """
        exempt = [self.path / name for name in files_of(self.manifest).intersection(rewritten)]
        exempt = [path for path in exempt if not path.is_symlink()]
        new = [f for f in files if not any(was_read_from(f, path) for path in exempt)]
        self._being_read += new
        self.inputs.add(new)

    def commit(
        self, records: dict[str, Record], config: Mapping[str, Any], files: Mapping[str, bytes]
    ) -> None:
        """Make `records` the run's steps, add `files`, and remove artifacts no longer recorded."""
        manifest = new_manifest(records)
        bookkeeping = {
            CONFIG: yaml.safe_dump(config, sort_keys=False, allow_unicode=True).encode(),
            SUMMARY: json_bytes(manifest.summary),
        }
        changed = {name: data for name, data in bookkeeping.items() if not self._holds(name, data)}
        if not (files or changed) and records == self.manifest.steps:
            return
        self._check_spares_inputs({*files, *changed, *self.manifest.artifacts - manifest.artifacts})
        with writing_to(self.path):
            self._stage({**files, **changed, MANIFEST: json_bytes(manifest)})
            self._finish_commit()
        self.manifest = manifest

    def log(self, text: str) -> None:
        """Add to the log file. A log that cannot be written must not hide the real error."""
        now = dt.datetime.now().astimezone().isoformat(timespec="seconds")
        with suppress(OSError, InputError):
            detach_hard_links(self.path / LOG)
            with (self.path / LOG).open("a", encoding="utf-8") as file:
                file.writelines(f"{now} {printable(line)}\n" for line in text.split("\n"))

    def _check_spares_inputs(self, names: set[str]) -> None:
        """A file of the user's that is in the way is set aside, but not one that they gave."""
        for file, name in itertools.product(self._being_read, names - {CONFIG}):
            target = self.path.resolve() / name
            if was_read_from(file, target) if is_piped(file) else file.resolve() == target:
                raise InputError(
                    f"{self.path / name} is an input, and the run keeps a file of its own under "
                    f"that name. Give a copy of it from outside {self.path}."
                )

    def _holds(self, name: str, data: bytes) -> bool:
        with suppress(OSError):
            return (self.path / name).is_file() and (self.path / name).read_bytes() == data
        return False

    def _stage(self, files: Mapping[str, bytes]) -> None:
        try:
            self._staging.mkdir()
            for name, data in files.items():
                write_durably(self._staging / name, data, replaces=self.path / name)
            self._staging.rename(self._committed)
        finally:
            shutil.rmtree(self._staging, ignore_errors=True)

    def _finish_commit(self) -> None:
        """Move a commit into place. Safe to repeat from any point, as the manifest goes last."""
        if new := _sound_manifest(self._committed):
            incoming = {path.name for path in self._committed.iterdir()} - {MANIFEST}
            self._clear_the_way(incoming, new)
            for name in [*sorted(incoming), MANIFEST]:
                (self._committed / name).replace(self.path / name)
        for leftover in (self._committed, self._staging):
            shutil.rmtree(leftover, ignore_errors=True)

    def _clear_the_way(self, incoming: set[str], new: Manifest) -> None:
        """Remove stale artifacts before any new one appears, and keep what is not ours."""
        old = _sound_manifest(self.path)
        for name in old.artifacts - new.artifacts if old else ():
            (self.path / name).unlink(missing_ok=True)
        ours = old.artifacts | {CONFIG, SUMMARY, MANIFEST} if old else set()
        for name in (incoming | {MANIFEST}) - ours:
            set_aside(self.path / name)


def files_of(manifest: Manifest) -> set[str]:
    """The names of the files that belong to the run with this manifest."""
    return manifest.artifacts | {CONFIG, SUMMARY, MANIFEST, LOG}


@contextmanager
def open_run(path: Path, *, create: bool, force: bool) -> Iterator[RunDirectory]:
    """Lock the run directory at `path`. With `create`, it need not hold a run yet."""
    with writing_to(path):
        if not (create and force):
            _check_is_ours(path, create)
    with locked(path):
        with writing_to(path):
            directory = RunDirectory(path)
        yield directory


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold a folder alone. The lock is the operating system's, so it ends with its process."""
    lock = FileLock(path / PRIVATE / "lock", timeout=0)
    with writing_to(path):
        refuse_links(path / PRIVATE)
        refuse_links(path / LOG)
        (path / PRIVATE).mkdir(parents=True, exist_ok=True)
        detach_hard_links(path / PRIVATE / "lock")  # locking may empty it
        try:
            lock.acquire()
        except Timeout:
            raise InputError(
                f"Another lovcli process is using {path}. Wait for it, or give another --run-dir."
            ) from None
    try:
        yield
    finally:
        lock.release()


def set_aside(path: Path) -> None:
    """Rename someone else's file, if there is one, to the first free NAME.1.bak, NAME.2.bak..."""
    if os.path.lexists(path):
        backups = (path.with_name(f"{path.name}.{number}.bak") for number in itertools.count(1))
        path.rename(next(backup for backup in backups if not os.path.lexists(backup)))


def refuse_foreign_files(path: Path, remedy: str = _OR_FORCE) -> None:
    """Refuse a folder that holds anything besides what a failed first command leaves."""
    names = sorted({entry.name for entry in path.glob("*")} - {PRIVATE, LOG})
    if names:
        listed = ", ".join(names[:3]) + (", ..." if len(names) > 3 else "")
        raise InputError(f"{path} holds other files ({listed}). {remedy}")


def _check_is_ours(path: Path, create: bool) -> None:
    """Refuse someone else's folder. This comes before locking, which would change the folder."""
    if (path / PRIVATE / "committed" / MANIFEST).exists() or read_manifest(path):
        return
    if not create:
        raise InputError(f"{path} holds no run. Start one with {command_for('ingest', path)}.")
    refuse_foreign_files(path)


def _sound_manifest(path: Path) -> Manifest | None:
    """A damaged manifest gets this far only by force, and then counts as someone else's file."""
    with suppress(DamagedManifestError):
        return read_manifest(path)
    return None


@contextmanager
def open_collection(
    path: Path, kind: str, own_files: Sequence[str], inputs: Sequence[Path], force: bool
) -> Iterator[None]:
    """Lock the folder of a batch or a backtest, and record its inputs.

    With `force` it may hold other files, and those in the way are set aside.
    """
    for file, name in itertools.product(inputs, own_files):
        if was_read_from(file, path / name):
            raise InputError(
                f"{path / name} is an input, and the {kind} keeps a file of its own under that "
                "name. Leave it out, or give another --run-dir."
            )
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
        _inputs_of(path).add(inputs)
        yield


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
        part = _PROGRESS_LINES * done // max(total, done, 1)
        logged = self._parts_logged.get(step, 0)
        if part > logged or time.monotonic() - self._last_noted > _LONGEST_SILENCE:
            self._parts_logged[step] = max(part, logged)
            self.detailed(f"{step}: {done}/{total} {note}".rstrip())

    def finished(self, step: str, summary: dict[str, Any]) -> None:
        self._observer.finished(step, summary)

    def _note(self, text: str) -> None:
        self._last_noted = time.monotonic()
        self._directory.log(text)
