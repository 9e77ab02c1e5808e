"""Writes that survive a crash, and errors of the disk in the user's words."""

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lovcli.errors import InputError

_REMEDIES = {
    errno.ENOSPC: "Free some space and repeat the command; finished steps are kept.",
    errno.EDQUOT: "Free some of the quota and repeat the command; finished steps are kept.",
    errno.EFBIG: "Raise the limit on file size and repeat the command; finished steps are kept.",
}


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
