"""A plain table with one header, such as a list of dividends or of contracts."""

import dataclasses
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from itertools import chain, count, islice

import pandas as pd

from lovcli.errors import InputError
from lovcli.market.dates import Number1904, Order, choose_date_order, parse_date
from lovcli.market.settings import InputSettings
from lovcli.readers.tables.cells import Cell, Mark, Row, choose_decimal_mark, text_of
from lovcli.readers.tables.headers import (
    HEADER_WITHIN,
    Vocabulary,
    count_known,
    has_headers,
    header_word,
    inner_names,
    match_headers,
    meanings,
)
from lovcli.readers.tables.nested import ABOVE, KEYS, Nested
from lovcli.readers.tables.source import BY_ROW, Frame, Source, check_cells
from lovcli.readers.tables.table import best_table, read_tables
from lovcli.readers.tables.workbook import refuse_unsaved_formulas

UNUSED = "_unused"
"""Ends the name of a column that bears a field's own name, and is not read as that field."""

_DATE_FIELD = re.compile(r"^expiry$|_dates?$")
# What the keys above a JSON record may stand for.
_KEY_FIELDS = dict.fromkeys(KEYS.values(), tuple[str, ...]()) | {
    KEYS["date"]: ("date", "ex_date", "expiry"),
    KEYS["side"]: ("type",),
    KEYS["ticker"]: ("symbol", "underlying"),
    KEYS["position"]: ("side",),
    KEYS["group"]: ("product",),
}


@dataclasses.dataclass(frozen=True)
class Columns:
    cells: pd.DataFrame
    """Unparsed and indexed by line. Known columns bear their field's name, others their header."""
    separator: str | None
    skipped: tuple[int, ...] = ()
    """The lines under the header that were mere words."""
    headers: dict[str, str] = dataclasses.field(default_factory=dict)
    """The file's own header for each column."""
    list_names: tuple[str, ...] = ()
    """Of JSON: the keys that all the records are under."""
    overridden: frozenset[str] = frozenset()
    """Of JSON: the fields that a record gives, and a level above it too."""

    def date_order(self, dates: list[Cell], input: InputSettings) -> Order:
        """Return the order that the dates show, else the setting, which may be for another file."""
        with suppress(InputError):
            return choose_date_order(dates, "auto") or "month_first"
        return choose_date_order(dates, input.date_order) or "month_first"

    def decimal_mark(self, numbers: list[Cell], input: InputSettings) -> Mark:
        """Return the mark that the numbers show, else the setting."""
        with suppress(InputError):
            return choose_decimal_mark(numbers, "auto", self.separator)
        return choose_decimal_mark(numbers, input.decimal, self.separator)


def read_columns(
    path: Source,
    input: InputSettings,
    vocabulary: Vocabulary,
    required: Sequence[str] = (),
    most_rows: int | None = None,
    by_gist: bool = False,
    ignored: Collection[str] = (),
    rewrite_header: Callable[[list[Row], Row], Row] = lambda top, header: header,
    names_suffice: bool = False,
) -> Columns:
    """Read every row under the header, except for repeats of the header and lines of mere words.

    Reading stops soon after `most_rows`, for a caller that will refuse so many. `by_gist` also
    takes a header for the words in it, which is safe where no other column could be mistaken.
    Headers whose `header_word` is `ignored` are no field. `rewrite_header` is given the file's
    first rows and its header, and columns that it leaves blank are not read. If `names_suffice`, a
    row that holds only a few words is kept.
    """
    tables = read_tables(path, input, vocabulary, most_rows is None, cost=BY_ROW)
    table = best_table(tables, path.name)
    top = list(islice(table.rows, HEADER_WITHIN))
    candidates = top[:1] if table.by_column is not None else top
    header = max(candidates, key=lambda row: _as_a_header(row, vocabulary), default=Row(1, []))
    written, header = header, rewrite_header(top, header)
    shown = Row(header.line, [None if _word(cell) in ignored else cell for cell in header.cells])
    places = _find_fields(shown, vocabulary, by_gist)
    names = _column_names(header, places, vocabulary, required, path.name)
    rest = list(islice(table.rows, most_rows))
    if not isinstance(path, Frame):  # short rows are filled out to the header's width
        check_cells(path.name, len(rest) * len(names), input.max_cells, BY_ROW)
    rows = [row for row in top + rest if row.line > header.line and row.cells != written.cells]
    # Where reading stopped short, even remarks must count toward the caller's limit.
    has_remarks = len(rest) != most_rows and table.by_column is None
    skipped = {row.line for row in rows if has_remarks and _is_remark(row, names_suffice)}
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
    # A book's cells are written out again, to a file that does not count days from 1904.
    for field in (field for field in vocabulary if field in frame and _DATE_FIELD.search(field)):
        frame[field] = pd.Series([_not_from_1904(cell) for cell in frame[field]], lines, object)
    is_as_written = written.line == header.line and len(written.cells) == len(header.cells)
    texts = (text_of((written if is_as_written else header).cells[at]) for at in names)
    titles = dict(zip(frame.columns, texts, strict=True))
    columns = Columns(frame, table.separator, tuple(sorted(skipped)), titles)
    if not isinstance(nested := table.by_column, Nested):
        return columns
    twice = match_headers([header_word(name) for name in nested.overridden], vocabulary)
    return dataclasses.replace(columns, list_names=nested.list_names, overridden=frozenset(twice))


def name_columns(
    headers: list[Cell], vocabulary: Vocabulary, ignored: Collection[str]
) -> list[Cell]:
    """Return the names that `read_columns` would give to plain headers."""
    words = ["" if _word(header) in ignored else header_word(header) for header in headers]
    fields = {at[0]: field for field, at in match_headers(words, vocabulary).items()}
    return unique_names(fields.get(at, _apart(h, vocabulary)) for at, h in enumerate(headers))


def unique_names(names: Iterable[Cell]) -> list[Cell]:
    """A repeated header becomes note, note_2, note_3."""
    unique: dict[Cell, None] = {}
    for name in names:
        candidates = chain([name], (f"{name}_{number}" for number in count(2)))
        unique[next(candidate for candidate in candidates if candidate not in unique)] = None
    return list(unique)


def _as_a_header(row: Row, vocabulary: Vocabulary) -> tuple[int, int]:
    """Score a row as the header. With no known word, the first of the widest rows wins."""
    known = count_known(row.cells, vocabulary)
    width = max((at for at, cell in enumerate(row.cells) if text_of(cell)), default=0)
    return known, 0 if known else width


def _column_names(
    header: Row,
    places: dict[str, list[int]],
    vocabulary: Vocabulary,
    required: Sequence[str],
    file_name: str,
) -> dict[int, str]:
    if missing := [field for field in required if field not in places]:
        raise InputError(
            f"{file_name} has no column for {' or '.join(missing)}: {has_headers(header)}. "
            f"Give it the header {','.join(required)}."
        )
    if repeated := [field for field, positions in places.items() if len(positions) > 1]:
        raise InputError(f"{file_name} has several columns for {repeated[0]}. Keep one.")
    names = {at: text for at, cell in enumerate(header.cells) if (text := text_of(cell))}
    names = {at: _apart(name.removeprefix(ABOVE), vocabulary) for at, name in names.items()}
    # A table's index is saved under no header, and may be all that dates its rows.
    may_date = "date" not in places and "unnamed0" in vocabulary.get("date", ())
    if may_date and header.cells and 0 not in names:
        names[0] = "Unnamed: 0"
    return dict(sorted((names | {at: field for field, [at] in places.items()}).items()))


def _not_from_1904(cell: Cell) -> Cell:
    return (isinstance(cell, Number1904) and parse_date(cell, "day_first")) or cell


def _word(header: Cell) -> str:
    return header_word(text_of(header).removeprefix(ABOVE).removesuffix(UNUSED))


def _apart(header: Cell, vocabulary: Vocabulary) -> Cell:
    return f"{header}{UNUSED}" if header in vocabulary else header


def _find_fields(header: Row, vocabulary: Vocabulary, by_gist: bool) -> dict[str, list[int]]:
    """Find each field's column: a record's own comes first, then one from above, then a key."""
    names = list(map(text_of, header.cells))
    words = ["" if n.startswith(ABOVE) or n in _KEY_FIELDS else header_word(n) for n in names]
    meant = [
        [*map(header_word, inner_names(name)), *(meanings(name) if by_gist else ())]
        for name in ("" if name in _KEY_FIELDS else name for name in names)
    ]
    places = match_headers(words, vocabulary, meant)
    for field, positions in places.items():
        if not words[positions[0]]:  # the nearest of the levels above
            places[field] = positions[:1]
    for at, name in enumerate(names):
        if fields := [field for field in _KEY_FIELDS.get(name, ()) if field in vocabulary]:
            places.setdefault(fields[0], [at])
    return places


def _is_remark(row: Row, names_suffice: bool) -> bool:
    """Whether a row is a comment or a sentence. A lone date or number is a damaged row."""
    texts = [text for cell in row.cells if (text := text_of(cell))]
    if len(texts) != 1:
        return bool(texts) and texts[0].startswith("# ") and not any(t[0].isdigit() for t in texts)
    is_prose = len(re.findall(r"[^\W\d]{2,}", texts[0])) > 2 and len(texts[0].split()) > 3
    is_prose = is_prose and not re.search(r"\d\d/\d\d/\d+ [CP]", texts[0])  # Bloomberg's names
    return texts[0].startswith("#") or is_prose or not (names_suffice or re.search(r"\d", texts[0]))
