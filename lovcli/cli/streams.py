"""Standard output and error that never stop a run: its results are in the run directory."""

import io
import os
import sys
from contextlib import suppress
from typing import TYPE_CHECKING, TextIO

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

_OUTPUT, _ERROR = 1, 2


def outlast_lost_streams() -> None:
    """From here on, what cannot be written to a closed, broken or full stream is dropped."""
    # A closed stream's number would go to the next file opened, and the summaries into that file.
    while (spare := os.open(os.devnull, os.O_RDWR)) <= _ERROR:
        os.set_inheritable(spare, True)
    os.close(spare)
    sys.stdout, sys.stderr = _text(_OUTPUT, sys.stdout), _text(_ERROR, sys.stderr)


def _text(number: int, original: TextIO | None) -> TextIO:
    return io.TextIOWrapper(
        io.BufferedWriter(_Stream(number, "wb", closefd=False)),
        encoding=original.encoding if original else "utf-8",
        errors="backslashreplace",
        line_buffering=True,
    )


class _Stream(io.FileIO):
    _is_lost = False

    def write(self, data: "ReadableBuffer", /) -> int:
        if not self._is_lost:
            try:
                return super().write(data)
            except OSError as error:
                self._is_lost = True
                # A reader that leaves, as head does, has what it wanted.
                if self.fileno() == _OUTPUT and not isinstance(error, BrokenPipeError):
                    with suppress(OSError):
                        print(
                            f"warning: Cannot write to standard output: {error.strerror}. The "
                            "command goes on, and summary.json in the run directory has its "
                            "figures.",
                            file=sys.stderr,
                        )
        return memoryview(data).nbytes
