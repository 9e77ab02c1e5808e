"""Delimited text, JSON, a workbook, Parquet or a DataFrame as numbered rows of cells."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from lovcli.errors import InputError
from lovcli.market.settings import InputSettings
from lovcli.readers.tables import source
from lovcli.readers.tables.cells import Row, text_of
from lovcli.readers.tables.headers import HEADER_WITHIN, Vocabulary, best_count, listed
from lovcli.readers.tables.nested import Nested, RecordTest, is_json
from lovcli.readers.tables.parquet import MAGIC, Parquet
from lovcli.readers.tables.source import Frame, Source, check_cells, check_rows
from lovcli.readers.tables.workbook import Workbook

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
    by_column: Parquet | Nested | None = None
    """For a reader that would rather take whole columns than `rows`."""
    sheet: str | None = None
    known: int = 0
    """How many fields the sheet's header names."""

    def is_ragged(self, row: Row, header: Row) -> bool:
        """Whether an unquoted separator inside a value has pushed cells past the last column."""
        return self.separator is not None and any(map(text_of, row.cells[len(header.cells) :]))


def read_tables(
    path: Source,
    input: InputSettings,
    vocabulary: Vocabulary,
    count_rows: bool = True,
    is_record: RecordTest | None = None,
    cost: int = 1,
) -> list[Table]:
    """Open a file by its content, not its name. Only a workbook has several tables, best first.

    The vocabulary picks the separator, the sheets, and the records of JSON unless `is_record` does.
    `cost` is what the caller's work on a cell counts for toward input.max_cells.
    """
    if isinstance(path, Frame):
        check_rows(path.name, len(path.table), input.max_rows)
        return [Table(path.rows(), "DataFrame")]
    content = source.read_bytes(path, input.max_megabytes)
    if content.startswith(MAGIC):
        parquet = Parquet(content, path.name, input, cost)
        return [Table(parquet.rows(), "Parquet", by_column=parquet)]
    if content.startswith(source.ZIP):
        book = Workbook(content, path.name, input)
        return [
            Table(book.rows(title), f"workbook, sheet {title}", sheet=title, known=known)
            for title, known in book.tables(vocabulary).items()
        ]
    if content.startswith(_OLD_EXCEL):
        raise InputError(f"{path.name} is an old or encrypted workbook. Save it as .xlsx or CSV.")
    # Counted in the bytes, before their text takes up to four times as much.
    lines = max(content.count(b"\n"), content.count(b"\r"))
    marks = max(content.count(mark.encode()) for mark in SEPARATORS if mark != " ")
    check_cells(path.name, lines + marks, input.max_cells, cost)
    text, encoding = source.decode_text(content, input.encoding, path.name)
    del content
    if is_json(text):
        check_cells(path.name, sum(map(text.count, ",[{")), input.max_cells, source.IN_JSON)
        nested = Nested(text, path.name, input, vocabulary, is_record)
        return [Table(nested.rows(), "JSON", encoding, by_column=nested)]
    if re.match(r"\s*<[!?a-zA-Z]", text):
        raise InputError(f"{path.name} is HTML or XML. Save it as CSV, JSON, .xlsx or Parquet.")
    if count_rows:
        check_rows(path.name, lines - 1, input.max_rows)
    separator = input.separator or _choose_separator(text, vocabulary)
    cells = lines + text.count(separator)
    if separator == " ":  # which also pads
        cells = sum(1 for _ in islice(re.finditer(r"\S+", text), input.max_cells // cost + 1))
    check_cells(path.name, cells, input.max_cells, cost)
    kind = f"text separated by {SEPARATORS.get(separator, repr(separator))}"
    return [Table(_text_rows(text, separator, path.name), kind, encoding, separator)]


def best_table(tables: list[Table], file_name: str) -> Table:
    """Choose the table whose header names the most fields, and refuse a tie."""
    best = [table for table in tables if table.known == tables[0].known]
    if len(best) > 1 and best[0].known:
        raise InputError(
            f"{file_name} has tables on the sheets {listed(table.sheet for table in best)}. "
            "Save one alone or, for a chain, choose one with --set input.sheet=NAME."
        )
    return best[0]


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in _LINE.finditer(text))


def _choose_separator(text: str, vocabulary: Vocabulary) -> str:
    """Choose the separator that reveals the header. Decimal commas would mislead a mere count."""
    lines = [line[:10_000] for line in islice(filter(str.strip, _lines(text)), HEADER_WITHIN)]

    def score(separator: str) -> tuple[int, int]:
        rows = (line.split(separator) for line in lines if separator in line)
        known = best_count(rows, vocabulary)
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
                is_wide = len(cells) > source.MOST_COLUMNS
                yield Row(line, source.narrowed(cells, name) if is_wide else cells)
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
