"""The user's files that commands have read for a run, so that no later output replaces one."""

import hashlib
import json
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from lovcli.runs.store.writing import write_atomically

PIPED = "lovcli-piped-"
"""The prefix of a temporary folder that holds the copy of a pipe."""
STANDARD_INPUT = "stdin"
"""The name of that copy, for standard input."""


class InputRegister:
    """Each input by its path, which outlives an edit, and by its hash, which outlives a move.

    The paths are this machine's, so they are kept apart from the manifest.
    """

    def __init__(self, file: Path) -> None:
        self._file = file
        self._hashes: dict[str, str | None] = {}
        with suppress(OSError, ValueError, TypeError):
            self._hashes = {str(path): hashed for path, hashed in json.loads(file.read_bytes())}

    def add(self, files: Iterable[Path]) -> None:
        """A pipe is passed over: it has nothing to lose, and could not be read twice."""
        new = {os.path.realpath(f): hash_of(f) for f in files if os.path.isfile(f)}  # noqa: PTH113
        if not new.items() <= self._hashes.items():
            moved = (
                p for p, h in self._hashes.items() if h in new.values() and not os.path.lexists(p)
            )
            for path in list(moved):
                del self._hashes[path]
            self._hashes |= new
            write_atomically(self._file, json.dumps(sorted(self._hashes.items())).encode())

    def holds(self, file: Path) -> bool:
        """Whether this is an input under any of its names, or all that is left of one."""
        hashed = hash_of(file)
        return file.exists() and any(
            is_same_file(file, Path(path)) or (hashed and known == hashed != hash_of(Path(path)))
            for path, known in self._hashes.items()
        )


def is_piped(given: Path) -> bool:
    return given.parent.name.startswith(PIPED)


def was_read_from(given: Path, file: Path) -> bool:
    """Whether the input `given` is `file`. A pipe does not say whose bytes it holds, so they do."""
    if not (is_piped(given) and os.path.isfile(file)):  # noqa: PTH113
        return is_same_file(given, file)
    with suppress(OSError):
        if given.name == STANDARD_INPUT and os.path.samestat(os.fstat(0), file.stat()):
            return True
    return hash_of(given) == hash_of(file)


def is_same_file(one: Path, other: Path) -> bool:
    """Through symbolic and hard links. Files that do not exist yet are compared by name."""
    try:
        return one.samefile(other)
    except OSError:
        return os.path.realpath(one) == os.path.realpath(other)


def hash_of(path: Path) -> str | None:
    """SHA-256, if the file can be read."""
    with suppress(OSError), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
    return None
