"""A plain table with one header, such as a list of dividends or of contracts."""

import dataclasses
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import chain, count, islice
from pathlib import Path

import pandas as pd

from lovcli.errors import InputError
from lovcli.market.settings import InputSettings
from lovcli.market.tables.cells import Cell, Row, text_of
from lovcli.market.tables.dates import Order, choose_date_order
from lovcli.market.tables.headers import (
    HEADER_WITHIN,
    Vocabulary,
    count_known,
    header_word,
    listed,
    match_headers,
)
from lovcli.market.tables.numbers import Mark, choose_decimal_mark
from lovcli.market.tables.table import read_table
from lovcli.market.tables.workbook import refuse_unsaved_formulas


@dataclasses.dataclass(frozen=True)
class Columns:
    cells: pd.DataFrame
    """Unparsed and indexed by line. Known columns bear their field's name, others their header."""
    separator: str | None
    skipped: tuple[int, ...] = ()
    """The lines under the header that were mere words."""
    headers: dict[str, str] = dataclasses.field(default_factory=dict)
    """The file's own header for each column."""

    def date_order(self, dates: list[Cell], input: InputSettings) -> Order:
        """The file's own, if it shows one. The setting may have been meant for another file."""
        with suppress(InputError):
            return choose_date_order(dates, "auto") or "month_first"
        return choose_date_order(dates, input.date_order) or "month_first"

    def decimal_mark(self, numbers: list[Cell], input: InputSettings) -> Mark:
        """Likewise."""
        with suppress(InputError):
            return choose_decimal_mark(numbers, "auto", self.separator)
        return choose_decimal_mark(numbers, input.decimal, self.separator)


def read_columns(
    path: Path,
    input: InputSettings,
    vocabulary: Vocabulary,
    required: Sequence[str],
    most_rows: int | None = None,
) -> Columns:
    """Every row under the header, except for repeats of the header and lines of mere words.

    Reading stops soon after `most_rows`, for a caller that will refuse so many.
    """
    table = read_table(path, input, vocabulary, count_rows=most_rows is None)
    top = list(islice(table.rows, HEADER_WITHIN))
    header = max(top, key=lambda row: count_known(row.cells, vocabulary), default=Row(1, []))
    names = _column_names(header, vocabulary, required, path.name)
    rest = list(islice(table.rows, most_rows))
    rows = [row for row in top + rest if row.line > header.line and row.cells != header.cells]
    # Where reading stopped short, even remarks must count toward the caller's limit.
    skipped = {row.line for row in rows if len(rest) != most_rows and _is_remark(row)}
    rows = [row for row in rows if row.line not in skipped and any(map(text_of, row.cells))]
    for row in rows:
        if table.is_ragged(row, header):
            raise InputError(
                f"Line {row.line} of {path.name} has more cells than the header. Put quotation "
                "marks around any value that holds the separator."
            )
    cells = [[row.cells[at] if at < len(row.cells) else None for at in names] for row in rows]
    lines = pd.Index([row.line for row in rows], name="line")
    frame = pd.DataFrame(cells, lines, unique_names(names.values()), dtype=object)
    refuse_unsaved_formulas(frame[[field for field in vocabulary if field in frame]], path.name)
    titles = dict(zip(frame.columns, (text_of(header.cells[at]) for at in names), strict=True))
    return Columns(frame, table.separator, tuple(sorted(skipped)), titles)


def unique_names(names: Iterable[Cell]) -> list[Cell]:
    """A repeated header becomes note, note_2, note_3."""
    unique: list[Cell] = []
    for name in names:
        candidates = chain([name], (f"{name}_{number}" for number in count(2)))
        unique.append(next(each for each in candidates if each not in unique))
    return unique


def _column_names(
    header: Row, vocabulary: Vocabulary, required: Sequence[str], file_name: str
) -> dict[int, str]:
    found = match_headers([header_word(cell) for cell in header.cells], vocabulary)
    if missing := [field for field in required if field not in found]:
        raise InputError(
            f"{file_name} has no column for {' or '.join(missing)}: line {header.line} reads "
            f"{listed(header.cells)}. Give it the header {','.join(required)}."
        )
    if repeated := [field for field, positions in found.items() if len(positions) > 1]:
        raise InputError(f"{file_name} has several columns for {repeated[0]}. Keep one.")
    names = {at: text for at, cell in enumerate(header.cells) if (text := text_of(cell))}
    # A table's index is saved under no header, and may be all that dates its rows.
    if header.cells and 0 not in names and "unnamed0" in vocabulary.get("date", ()):
        names[0] = "Unnamed: 0"
    return dict(sorted((names | {at: field for field, [at] in found.items()}).items()))


def _is_remark(row: Row) -> bool:
    """A comment, or a sentence on its own. A lone date or number is a row with a part missing."""
    texts = [text for cell in row.cells if (text := text_of(cell))]
    if len(texts) != 1:
        return bool(texts) and texts[0].startswith("# ") and not any(t[0].isdigit() for t in texts)
    is_prose = len(re.findall(r"[^\W\d]{2,}", texts[0])) > 2 and len(texts[0].split()) > 3
    is_prose = is_prose and not re.search(r"\d\d/\d\d/\d+ [CP]", texts[0])  # Bloomberg's names
    return texts[0].startswith("#") or is_prose or not re.search(r"\d", texts[0])
