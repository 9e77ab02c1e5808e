"""Where a table comes from, and its bytes and text within the limits on size."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import pandas as pd
from charset_normalizer import CharsetMatch, from_bytes

from lovcli.errors import InputError
from lovcli.readers.tables.cells import Cell, Row

_HEADER_LINE = -1  # above row 0

MEGABYTE = 2**20
MOST_COLUMNS = 2000
"""Every cell of the first rows is tried as a header, which is slow."""

# What a cell costs in time and memory, in cells of a chain that is delimited text.
BY_ROW, IN_JSON, IN_WORKBOOK = 4, 5, 10
# Real chains and histories pack by a factor of 3 to 30. Rows that repeat pack by several hundred.
_MOST_PACKING, _ANY_PACKING = 100, 2 * MEGABYTE

ZIP = b"PK\x03\x04"
BAD_ARCHIVE = (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile)

_COMPRESSIONS: dict[bytes, Callable[[io.BytesIO], io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "utf_16_le", "utf_16_be", "cp1252", "latin_1"]
_ENCODINGS += ["cp932", "euc_jp", "gb18030", "cp950", "cp949"]


@dataclass(frozen=True)
class FileContent:
    name: str
    content: bytes


@dataclass(frozen=True)
class Frame:
    """A DataFrame, with the name that messages call it by."""

    name: str
    table: pd.DataFrame

    def rows(self) -> Iterator[Row]:
        """Yield the header, then the rows that are not blank, with their cells as typed.

        Rows are numbered by the index if it is rising whole numbers, and otherwise from 0.
        """
        table, index = with_index_as_columns(self.table).astype(object), self.table.index
        is_numbered = index.dtype.kind in "iu" and index.is_unique and index.is_monotonic_increasing
        numbers = index if is_numbered and not (index < 0).any() else range(len(table))
        yield Row(_HEADER_LINE, [_header(column) for column in table.columns])
        cells = table.where(table.notna(), None).to_numpy().tolist()
        for number, row in zip(numbers, cells, strict=True):
            if any(cell is not None for cell in row):
                yield Row(int(number), row)


Source = Path | FileContent | Frame


def row_word(source: Source) -> str:
    """Return the word by which a message refers to a row of this source."""
    return "row" if isinstance(source, Frame) else "line"


def with_index_as_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Turn an index that has a name, or holds dates, into columns. Any other only labels rows."""
    index = table.index
    if index.names == [None] and index.inferred_type in ("date", "datetime", "datetime64"):
        table = table.rename_axis("date")
    levels = [name for name in table.index.names if name is not None and name not in table]
    return table.reset_index(levels) if levels else table


def _header(column: object) -> str:
    """Join the levels of a MultiIndex, such as (Close, AMZN), into one header."""
    return " ".join(map(str, column)).strip() if isinstance(column, tuple) else str(column)


def check_size(name: str, size: int, max_megabytes: float) -> None:
    if size > max_megabytes * MEGABYTE:
        raise _over_limit(f"{name} holds more than {max_megabytes:g} MB of data", "max_megabytes=N")


def check_packing(name: str, size: int, packed: int) -> None:
    if size > max(_MOST_PACKING * packed, _ANY_PACKING):
        raise InputError(
            f"{name} unpacks to more than {_MOST_PACKING} times its size, so it holds little but "
            "repeats. If it is the right file, give it as plain CSV or JSON."
        )


def check_rows(name: str, rows: int, max_rows: int) -> None:
    if rows > max_rows:
        raise _over_limit(f"{name} has more than {max_rows:,} rows", "max_rows=N")


def check_cells(name: str, cells: int, max_cells: int, cost: int = 1) -> None:
    if cells * cost > max_cells:
        share = f", where each of these counts as {cost}" if cost > 1 else ""
        most = max_cells // cost
        raise _over_limit(f"{name} has more than {most:,} cells", f"max_cells=N{share}")


def _over_limit(finding: str, setting: str) -> InputError:
    return InputError(f"{finding}. Split it, or raise the limit with --set input.{setting}.")


@contextmanager
def damage_explained(message: str, *errors: type[Exception]) -> Iterator[None]:
    """Turn a library's errors on a damaged file into a refusal that begins with the message."""
    try:
        yield
    except errors as error:
        raise InputError(f"{message} ({error}). Save or copy it again.") from None


def narrowed(cells: list[Cell], name: str) -> list[Cell]:
    """Drop the empty cells that a spreadsheet may save beyond the last column allowed."""
    if any(cell not in (None, "") for cell in cells[MOST_COLUMNS:]):
        check_columns(name, len(cells))
    return cells[:MOST_COLUMNS]


def check_columns(name: str, columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise InputError(
            f"{name} has more than {MOST_COLUMNS:,} columns. Save only those that are needed."
        )


def read_bytes(path: Path | FileContent, max_megabytes: float) -> bytes:
    """Read a file, or the one file inside a gzip, bzip2, xz or zip archive."""
    content = path.content if isinstance(path, FileContent) else read_file(path, max_megabytes)
    with damage_explained(f"Cannot unpack {path.name}", lzma.LZMAError, *BAD_ARCHIVE):
        content = _unpack(content, path.name, max_megabytes)
    if not content or content.isspace():
        raise InputError(f"{path.name} is empty. Export it again.")
    return content


def read_file(path: Path, max_megabytes: float) -> bytes:
    """Read a file without unpacking it."""
    try:
        check_size(path.name, path.stat().st_size, max_megabytes)
        with path.open("rb") as stream:
            return _read_within(stream, path.name, max_megabytes)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def decode_text(content: bytes, declared: str | None, source: str) -> tuple[str, str]:
    """Return the text and its encoding. A byte-order mark overrides the `declared` one."""
    # A table is far messier than the prose for which the library's threshold is set.
    readings = from_bytes(
        content, cp_isolation=_ENCODINGS, threshold=2.0, preemptive_behaviour=False
    )
    best = max(readings, key=_preference, default=None)
    encoding = best.encoding if best and (best.bom or not declared) else declared or "utf-8"
    try:
        text = content.decode(encoding)
    except UnicodeError as error:
        raise InputError(
            f"{source} is not {encoding} text ({error}). Save it as UTF-8, or name its "
            "encoding with --set input.encoding=cp1252 or the like."
        ) from None
    text = text.lstrip("\ufeff").rstrip("\0\x1a")  # padding, and the end-of-file mark of DOS
    if "\0" in text:
        raise InputError(f"{source} holds binary data, not text. Save it as UTF-8 text.")
    return text, encoding.replace("_", "-")


def _preference(reading: CharsetMatch) -> tuple[bool, bool, bool]:
    """Rank UTF-8 first, then a reading with East Asian dates, then Western text.

    The library's own ranking is for prose. In a table it takes £100 for Japanese, and it can
    prefer a code page to valid UTF-8.
    """
    names, start = reading.could_be_from_charset, str(reading)[:100_000]
    return "utf_8" in names, bool(re.search(r"\d[年년]", start)), "cp1252" in names


def _unpack(content: bytes, name: str, max_megabytes: float) -> bytes:
    packed = len(content)
    for magic, opener in _COMPRESSIONS.items():
        if content.startswith(magic):
            with opener(io.BytesIO(content)) as stream:
                content = _read_within(stream, name, max_megabytes, packed)
    return _unzip(content, name, max_megabytes, packed) if content.startswith(ZIP) else content


def _unzip(content: bytes, name: str, max_megabytes: float, packed: int) -> bytes:
    """Return the archive's only file. A workbook is a zip archive too, and stays as it is."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    size = sum(member.file_size for member in archive.infolist())
    check_size(name, size, max_megabytes)
    check_packing(name, size, packed)
    names = [member_name for member_name in archive.namelist() if not member_name.endswith("/")]
    if "[Content_Types].xml" in names:
        return content
    names = [member_name for member_name in names if not member_name.startswith("__MACOSX/")]
    if len(names) != 1 or names[0].lower().endswith((".zip", ".xlsx")):
        raise InputError(
            f"{name} is an archive, but not of one CSV or Parquet file. Unpack it, or save "
            "it as CSV or .xlsx."
        )
    with archive.open(names[0]) as stream:  # in pieces, since the size on record may be wrong
        return _read_within(stream, name, max_megabytes)


def _read_within(
    stream: IO[bytes] | io.BufferedIOBase, name: str, max_megabytes: float, packed: int = 0
) -> bytes:
    content = io.BytesIO()
    while chunk := stream.read(MEGABYTE):
        check_size(name, content.tell() + len(chunk), max_megabytes)
        content.write(chunk)
        if packed:
            check_packing(name, content.tell(), packed)
    return content.getvalue()
