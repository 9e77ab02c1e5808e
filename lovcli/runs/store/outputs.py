"""Files that the user names for results: where they may go, and how they are written."""

import os
import stat
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from lovcli.errors import InputError
from lovcli.runs.store.directory import PRIVATE, RunFiles, files_of
from lovcli.runs.store.files import hash_of, is_same_file, write_atomically, writing_to
from lovcli.runs.store.manifest import CHAIN, read_manifest

_NOT_CSV = (".xlsx", ".xls", ".parquet", ".gz", ".json")
_STANDARD_STREAMS = (1, 2)


def check_outputs(
    directory: RunFiles, outputs: Mapping[str, Path], own: Mapping[str, str] | None = None
) -> None:
    """Refuse any output that cannot be written, or that would replace what must be kept.

    `outputs` is by flag. `own` gives the artifact that holds the same table as a flag's output,
    which that output may therefore name. The command's inputs must have been noted first.
    """
    files: dict[str, Path] = {}
    for flag, path in outputs.items():
        with writing_to(path.parent):
            target = Path(os.path.realpath(path))
            if (
                path.is_dir()
                or target.is_symlink()
                or not (path.exists() or target.parent.is_dir())
            ):
                raise InputError(
                    f"{flag} {path} cannot be written. Name a file in a folder that exists."
                )
            if path.exists() and not path.is_file():
                continue
            if path.suffix.lower() in _NOT_CSV:
                kind = "html" if flag == "--report" else "csv"
                raise InputError(
                    f"{flag} {path} would hold {kind.upper()}. Give a name that ends in .{kind}."
                )
            own_copy = directory.path / own[flag] if own and flag in own else None
            if clash := _clash(directory, target, own_copy, files):
                raise InputError(f"{flag} {path} would overwrite {clash}. Name another file.")
            if not os.access(target if target.exists() else target.parent, os.W_OK):
                raise InputError(f"{flag} {path} is read-only. Name a file that you can write to.")
        files[flag] = target


def write_output(path: Path, data: bytes) -> None:
    """Write as a shell's > would, through links and pipes; but all at once where that can be."""
    with writing_to(path), suppress(BrokenPipeError):  # a reader such as head has seen enough
        if (stream := standard_stream(path)) is not None:
            with open(stream, "wb", closefd=False) as file:
                file.write(data)
        elif path.exists() and not _is_replaceable(path):
            path.write_bytes(data)
        else:
            write_atomically(path.resolve(), data)


def standard_stream(path: Path) -> int | None:
    """The number of standard output or error, if the path leads to where that goes."""
    if is_same_file(path, Path(os.devnull)):
        return None
    for stream in _STANDARD_STREAMS:
        with suppress(OSError):
            if os.path.samestat(path.stat(), os.fstat(stream)):
                return stream
    return None


def _is_replaceable(path: Path) -> bool:
    """Whether a new file in its place would be the same to everyone who uses the old one."""
    found = path.stat()
    is_plain = stat.S_ISREG(found.st_mode) and found.st_nlink == 1
    is_mine = not hasattr(os, "geteuid") or (found.st_uid, found.st_gid) == (
        os.geteuid(),
        os.getegid(),
    )
    return is_plain and is_mine and os.access(path.resolve().parent, os.W_OK)


def _clash(
    directory: RunFiles, target: Path, own_copy: Path | None, others: Mapping[str, Path]
) -> str | None:
    """In words, what must be kept at `target`."""
    for flag, other in others.items():
        if is_same_file(target, other):
            return f"the output of {flag}"
    if own_copy and target == own_copy.parent.resolve() / own_copy.name:
        return None
    ours = [directory.path / name for name in directory.own_files]
    if PRIVATE in target.parts[:-1] or _is_among(target, [*ours, *_files_of_run_in(target.parent)]):
        return "a run's own file"
    # The chain of a run that came from another machine or release is known by its hash alone.
    ingest = directory.manifest.steps.get("ingest")
    is_chain = ingest is not None and hash_of(target) == ingest.made_from.sources.get(CHAIN, "")
    return "an input of this run" if is_chain or directory.has_input(target) else None


def _is_among(target: Path, files: Iterable[Path]) -> bool:
    return any(is_same_file(target, file) for file in files)


def _files_of_run_in(folder: Path) -> list[Path]:
    with suppress(InputError):
        if manifest := read_manifest(folder):
            return [folder / name for name in files_of(manifest)]
    return []
