"""Write files safely, and recognise the user's inputs so that no later output replaces one."""

import errno
import hashlib
import json
import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lovcli.errors import InputError

_REMEDIES = {
    errno.ENOSPC: "Free some space and repeat the command; finished steps are kept.",
    errno.EDQUOT: "Free some of the quota and repeat the command; finished steps are kept.",
    errno.EFBIG: "Raise the limit on file size and repeat the command; finished steps are kept.",
}

PIPED = "lovcli-piped-"
"""The prefix of a temporary folder that holds the copy of a pipe."""
STANDARD_INPUT = "stdin"
"""The name of that copy, for standard input."""


@contextmanager
def writing_to(folder: Path) -> Iterator[None]:
    """Turn a full disk, a read-only folder and their like into an `InputError`."""
    try:
        yield
    except OSError as error:
        remedy = _REMEDIES.get(error.errno or 0, "Give a folder that you can write to.")
        raise InputError(f"Cannot write to {folder}: {error.strerror}. {remedy}") from error


def write_durably(path: Path, data: bytes, replaces: Path) -> None:
    """Write through to the disk, with the mode of the file that this one is to replace.

    A later rename can then neither outrun the content nor show it to more people.
    """
    path.unlink(missing_ok=True)  # what a dead process left, or a link
    with path.open("xb") as file:
        with suppress(OSError):  # there is no such file, or the file system has no modes
            path.chmod(stat.S_IMODE(replaces.stat().st_mode))
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def write_atomically(path: Path, data: bytes) -> None:
    """Write a lone file such that a reader sees all of the old one or all of the new."""
    draft = path.with_name(f".{path.name[:40]}.{os.getpid()}.draft")
    with writing_to(path.parent):
        try:
            write_durably(draft, data, replaces=path)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def refuse_links(path: Path) -> None:
    """Refuse unless `path`, with all that is under it, is plain files and folders or is absent.

    Artifacts need no such check: a new one is renamed over a link, and never written through it.
    """
    try:
        mode = path.lstat().st_mode
        inside = list(path.iterdir()) if stat.S_ISDIR(mode) else []
    except (FileNotFoundError, NotADirectoryError):  # also when another process has just moved it
        return
    if not (stat.S_ISDIR(mode) or stat.S_ISREG(mode)):
        raise _refusal(path)
    for entry in inside:
        refuse_links(entry)


def own_folder(parent: Path, name: str) -> Path:
    """Return the folder of one run of a batch or a backtest, provided that it is no link."""
    if os.path.islink(folder := parent / name):  # noqa: PTH114
        raise _refusal(folder)
    return folder


def detach_hard_links(file: Path) -> None:
    """Give a file that is changed in place a copy of its own. `cp -al` leaves such links."""
    if file.is_file() and (status := file.stat()).st_nlink > 1 and status.st_size:
        write_atomically(file, file.read_bytes())


def _refusal(path: Path) -> InputError:
    kind = "a link" if path.is_symlink() else "a pipe or a device"
    return InputError(
        f"{path} is {kind}, and lovcli writes only inside its own folder. Remove it, or give "
        "another --run-dir."
    )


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
            hashes = set(new.values())
            for path, hashed in list(self._hashes.items()):
                if hashed in hashes and not os.path.lexists(path):  # it has been moved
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
    """Compare through symbolic and hard links, or by name if a file does not exist yet."""
    try:
        return one.samefile(other)
    except OSError:
        return os.path.realpath(one) == os.path.realpath(other)


def hash_of(path: Path) -> str | None:
    """Return the file's SHA-256, or None if it cannot be read."""
    with suppress(OSError), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
    return None


def starter_file(name: str) -> Path:
    """Find a file of `configs` or `sample_data`: in a wheel's package, or beside a checkout's."""
    package = Path(__file__).parents[2]
    return (package / "starter" if (package / "starter").is_dir() else package.parent) / name
