"""Files that the user names for results: where they may go, and how they are written."""

import os
import stat
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from lovcli.errors import InputError
from lovcli.runs.store.directory import PRIVATE, RunFiles, files_of
from lovcli.runs.store.files import (
    hash_of,
    is_same_file,
    refuse_links,
    write_atomically,
    writing_to,
)
from lovcli.runs.store.manifest import CHAIN, read_manifest

_NOT_CSV = (".xlsx", ".xls", ".parquet", ".gz", ".json")
STANDARD_OUTPUT = Path("/dev/stdout")
"""It stands for standard output also on a system that has no such file."""


def protect_inputs(
    folders: Iterable[Path], inputs: Sequence[Path], outputs: Mapping[str, Path]
) -> None:
    """Check the outputs of a command that only reads these runs, and add its inputs to theirs."""
    for folder in folders:
        run = RunFiles(folder, inputs)
        check_outputs(run, outputs)
        with suppress(InputError, OSError):  # a run that cannot be written to can still be read
            refuse_links(folder / PRIVATE)
            if inputs:
                (folder / PRIVATE).mkdir(exist_ok=True)
            run.inputs.add(inputs)


def check_outputs(
    directory: RunFiles, outputs: Mapping[str, Path], own: Mapping[str, str] | None = None
) -> None:
    """Refuse any output that cannot be written, or that would replace what must be kept.

    `outputs` is by flag. `own` gives the artifact that holds the same table as a flag's output,
    which that output may therefore name. The command's inputs must have been noted first.
    """
    files: dict[str, Path] = {}
    for flag, path in outputs.items():
        if path == STANDARD_OUTPUT and not path.exists():
            continue
        with writing_to(path.parent):
            target = Path(os.path.realpath(path))
            has_place = path.exists() or target.parent.is_dir()
            if path.is_dir() or target.is_symlink() or not has_place:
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
    """Return the number of standard output or error, if the path leads to where that goes."""
    if path == STANDARD_OUTPUT:
        return 1
    if is_same_file(path, Path(os.devnull)):
        return None
    for stream in (1, 2):
        with suppress(OSError):
            if os.path.samestat(path.stat(), os.fstat(stream)):
                return stream
    return None


def _is_replaceable(path: Path) -> bool:
    """Whether a new file in its place would be the same to everyone who uses the old one."""
    status = path.stat()
    is_plain = stat.S_ISREG(status.st_mode) and status.st_nlink == 1
    owner = status.st_uid, status.st_gid
    is_mine = not hasattr(os, "geteuid") or owner == (os.geteuid(), os.getegid())
    return is_plain and is_mine and os.access(path.resolve().parent, os.W_OK)


def _clash(
    directory: RunFiles, target: Path, own_copy: Path | None, others: Mapping[str, Path]
) -> str | None:
    """Say in words what must be kept at `target`, if anything."""
    for flag, other in others.items():
        if is_same_file(target, other):
            return f"the output of {flag}"
    if own_copy and target == own_copy.parent.resolve() / own_copy.name:
        return None
    of_runs = [directory.path / name for name in files_of(directory.manifest)]
    with suppress(InputError):
        if manifest := read_manifest(target.parent):
            of_runs += [target.parent / name for name in files_of(manifest)]
    if PRIVATE in target.parts[:-1] or any(is_same_file(target, file) for file in of_runs):
        return "a run's own file"
    # The chain of a run that came from another machine or release is known by its hash alone.
    ingest = directory.manifest.steps.get("ingest")
    is_chain = ingest is not None and hash_of(target) == ingest.made_from.sources.get(CHAIN, "")
    return "an input of this run" if is_chain or directory.has_input(target) else None
