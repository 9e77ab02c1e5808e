"""Delimited text, a workbook or a Parquet file as rows of cells, each with its line number."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from lovcli.errors import InputError
from lovcli.market.files.cells import Row, text_of
from lovcli.market.files.headers import Vocabulary, count_known, listed
from lovcli.market.files.limits import check_rows
from lovcli.market.files.parquet import MAGIC, Parquet
from lovcli.market.files.text import ZIP, decode_text, detect_encoding, read_bytes
from lovcli.market.settings import InputSettings

HEADER_WITHIN = 100
"""The header is looked for in this many rows."""

SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_LINE = re.compile(r"[^\r\n]*(?:\r*\n|\r)|[^\r\n]+")


@dataclass(frozen=True)
class Table:
    rows: Iterator[Row]
    """The rows that are not blank. They are read as they are asked for, and only once."""
    format: str
    encoding: str | None = None
    separator: str | None = None
    parquet: Parquet | None = None
    """For a reader that would rather take whole columns than `rows`."""

    def is_ragged(self, row: Row, header: Row) -> bool:
        """Whether an unquoted separator inside a value has pushed cells past the last column."""
        return self.separator is not None and any(map(text_of, row.cells[len(header.cells) :]))


def read_table(path: Path, input: InputSettings, vocabulary: Vocabulary) -> Table:
    """Open a file by its content, not its name. The vocabulary picks the separator or sheet."""
    content = read_bytes(path, input.max_megabytes)
    if content.startswith(MAGIC):
        parquet = Parquet(content, path.name, input)
        return Table(parquet.rows(), "Parquet", parquet=parquet)
    if content.startswith(ZIP):
        sheet = _choose_sheet(_open_workbook(content, path.name), input.sheet, vocabulary)
        return Table(_sheet_rows(sheet, input.max_rows), f"workbook, sheet {sheet.title}")
    if content.startswith(_OLD_EXCEL):
        raise InputError(f"{path.name} is an old or encrypted workbook. Save it as .xlsx or CSV.")
    encoding = detect_encoding(content, input.encoding)
    text = decode_text(content, input.encoding, path.name)
    if re.match(r'\s*(<[!?a-zA-Z]|\{\s*"|\[\s*[\[{])', text):
        raise InputError(f"{path.name} is JSON, HTML or XML. Save it as CSV, .xlsx or Parquet.")
    check_rows(path.name, max(text.count("\n"), text.count("\r")) - 1, input.max_rows)
    separator = input.separator or _choose_separator(text, vocabulary)
    kind = f"text separated by {SEPARATORS.get(separator, repr(separator))}"
    return Table(_text_rows(text, separator, path.name), kind, encoding, separator)


def _header_score(rows: Iterable[list[Any]], vocabulary: Vocabulary) -> int:
    return max((count_known(cells, vocabulary) for cells in rows), default=0)


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in _LINE.finditer(text))


def _choose_separator(text: str, vocabulary: Vocabulary) -> str:
    """The separator that reveals the header. Counting would be misled by decimal commas."""
    lines = [line[:10_000] for line in islice(filter(str.strip, _lines(text)), HEADER_WITHIN)]

    def score(separator: str) -> tuple[int, int]:
        rows = (line.split(separator) for line in lines if separator in line)
        known = _header_score(rows, vocabulary)
        if separator == " ":  # it also splits titles and two-word headers into known words
            return (2 if known > 1 else -1), 0
        return known, sum(line.count(separator) for line in lines)

    return max(SEPARATORS, key=score)


def _text_rows(text: str, separator: str, name: str) -> Iterator[Row]:
    lines = map(str.lstrip, _lines(text)) if separator == " " else _lines(text)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and any(_holds_rows(cell, separator) for cell in cells):
                raise csv.Error("it runs on into the rows below")
            if "".join(cells).strip():
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"Line {line} of {name} cannot be split into cells ({error}). Look there for a "
            "quotation mark that is not closed."
        ) from None


def _holds_rows(cell: str, separator: str) -> bool:
    """A cell may hold a line break, but one that holds rows of numbers has swallowed them."""
    later_lines = cell.splitlines()[1:]
    return any(re.search(rf"\d{re.escape(separator)}\s*\d", line) for line in later_lines)


def _open_workbook(content: bytes, name: str) -> Any:
    import openpyxl  # slow to import, and most files are text

    try:
        with warnings.catch_warnings(action="ignore"):  # of styles that it does not support
            return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except (OSError, KeyError, ValueError, TypeError, SyntaxError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{name} is not a sound .xlsx workbook ({error}). Save it again."
        ) from None


def _choose_sheet(workbook: Any, wanted: str | None, vocabulary: Vocabulary) -> Any:
    sheets = {sheet.title: sheet for sheet in workbook.worksheets}
    remedy = "Choose one with --set input.sheet=NAME."
    if wanted is not None:
        if wanted not in sheets:
            raise InputError(f"The workbook has no sheet {wanted}, only {listed(sheets)}. {remedy}")
        return sheets[wanted]
    scores = {
        title: _header_score((row.cells for row in _sheet_top(sheet)), vocabulary)
        for title, sheet in sheets.items()
    }
    best = [title for title, score in scores.items() if score == max(scores.values())]
    if len(best) > 1 and scores[best[0]]:
        raise InputError(f"The workbook has tables on the sheets {listed(best)}. {remedy}")
    return sheets[best[0]]


def _sheet_top(sheet: Any) -> Iterator[Row]:
    return islice(_sheet_rows(sheet, max_rows=2**20), HEADER_WITHIN)


def _sheet_rows(sheet: Any, max_rows: int) -> Iterator[Row]:
    sheet.reset_dimensions()  # many programs record a sheet's size wrongly
    try:
        for line, cells in enumerate(sheet.iter_rows(values_only=True), start=1):
            check_rows(f"Sheet {sheet.title}", line - 1, max_rows)
            if any(cell is not None and str(cell).strip() for cell in cells):
                yield Row(line, list(cells))
    except (ValueError, SyntaxError, zipfile.BadZipFile) as error:
        raise InputError(f"Sheet {sheet.title} is damaged ({error}). Save it again.") from None
