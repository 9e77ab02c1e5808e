"""Inputs that come on a pipe, and outputs that go to standard output."""

import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext, redirect_stdout
from pathlib import Path
from typing import Any, BinaryIO

from lovcli.errors import InputError
from lovcli.readers.tables.source import MEGABYTE, check_size
from lovcli.runs.store.files import PIPED, STANDARD_INPUT, writing_to
from lovcli.runs.store.outputs import STANDARD_OUTPUT, standard_stream
from lovcli.settings import resolve_settings

DASH = Path("-")
_STANDARD_INPUT = (DASH, Path("/dev/stdin"))


@contextmanager
def spooling(overrides: Mapping[str, Any]) -> Iterator[Callable[[Any], Any]]:
    """Give a function that replaces each pipe among its paths by a copy that lasts the block.

    A table is read more than once, which a pipe cannot be.
    """
    limit = resolve_settings({"input": overrides.get("input", {})}).input.max_megabytes
    seen: set[str] = set()
    with ExitStack() as copies:

        def spooled(given: Any) -> Any:
            if isinstance(given, dict):
                return {key: spooled(value) for key, value in given.items()}
            if isinstance(given, tuple):
                return tuple(map(spooled, given))
            if not (isinstance(given, Path) and _is_stream(given)):
                return given
            source = "standard input" if given in _STANDARD_INPUT else str(given)
            if source in seen:
                raise InputError(
                    f"Two inputs are to come from {source}. Save one of them to a file."
                )
            seen.add(source)
            with writing_to(Path(tempfile.gettempdir())):
                folder = Path(copies.enter_context(tempfile.TemporaryDirectory(prefix=PIPED)))
                return _save(given, folder, limit)

        yield spooled


@contextmanager
def making_way(outputs: Mapping[str, Path | None], as_json: bool) -> Iterator[dict[str, Path]]:
    """Give the outputs by flag. If one takes standard output, summaries go to standard error."""
    given = {f"--{name.replace('_', '-')}": path for name, path in outputs.items() if path}
    paths = {flag: STANDARD_OUTPUT if path == DASH else path for flag, path in given.items()}
    takers = [flag for flag, path in paths.items() if standard_stream(path) == 1]
    if len(takers) + as_json > 1:
        both = " and ".join([*takers, "--json"][:2])
        raise InputError(f"{both} would both write to standard output. Give {takers[0]} a file.")
    with redirect_stdout(sys.stderr) if takers else nullcontext():
        yield paths


def _is_stream(path: Path) -> bool:
    try:
        return path in _STANDARD_INPUT or path.is_fifo() or path.is_char_device()
    except OSError:  # its reader says why
        return False


def _save(path: Path, folder: Path, limit: float) -> Path:
    # A named pipe keeps its name, from which a symbol may be read. A shell's <(...) has none.
    name = "pipe" if path.name.isdigit() else path.name
    name = STANDARD_INPUT if path in _STANDARD_INPUT else name
    with ExitStack() as files:
        source, copy = _open(path, files), files.enter_context((folder / name).open("wb"))
        while chunk := source.read(MEGABYTE):
            copy.write(chunk)
            check_size(name, copy.tell(), limit)
        if not copy.tell():
            raise InputError(f"Nothing came on {name}. Check the command that writes to it.")
    return folder / name


def _open(path: Path, files: ExitStack) -> BinaryIO:
    if path not in _STANDARD_INPUT:
        try:
            return files.enter_context(path.open("rb"))
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError(f"{path} is standard input, and nothing is piped to it. Name a file.")
    return sys.stdin.buffer
