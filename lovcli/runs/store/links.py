"""Links among a folder's own files, through which a command would change files elsewhere.

Artifacts need no check: a new one is renamed over a link, and never written through it.
"""

import os
import stat
from pathlib import Path

from lovcli.errors import InputError
from lovcli.runs.store.writing import write_atomically


def refuse_links(path: Path) -> None:
    """Refuse unless `path`, with all that is under it, is plain files and folders or is absent."""
    try:
        mode = path.lstat().st_mode
        inside = list(path.iterdir()) if stat.S_ISDIR(mode) else []
    except (FileNotFoundError, NotADirectoryError):  # also when another process has just moved it
        return
    if not (stat.S_ISDIR(mode) or stat.S_ISREG(mode)):
        raise _refusal(path)
    for each in inside:
        refuse_links(each)


def own_folder(parent: Path, name: str) -> Path:
    """The folder of one run of a batch or a backtest."""
    if os.path.islink(folder := parent / name):  # noqa: PTH114
        raise _refusal(folder)
    return folder


def detach_hard_links(file: Path) -> None:
    """Give a file that is changed in place a copy of its own. `cp -al` leaves such links."""
    if file.is_file() and (found := file.stat()).st_nlink > 1 and found.st_size:
        write_atomically(file, file.read_bytes())


def _refusal(path: Path) -> InputError:
    kind = "a link" if path.is_symlink() else "a pipe or a device"
    return InputError(
        f"{path} is {kind}, and lovcli writes only inside its own folder. Remove it, or give "
        "another --run-dir."
    )
