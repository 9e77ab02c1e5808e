"""Read the correlations that a user gives, as one number or as a table."""

import math

from lovcli.errors import InputError
from lovcli.market import roots
from lovcli.market.correlation import ROUNDING, Pairs
from lovcli.market.settings import InputSettings
from lovcli.readers.tables.cells import (
    Cell,
    Mark,
    is_missing,
    parse_number,
    text_of,
    without_percent,
)
from lovcli.readers.tables.columns import read_columns
from lovcli.readers.tables.source import Source
from lovcli.readers.tables.workbook import refuse_unsaved_formulas

# A table saved with its index has no header over the names, which only a date column may lack.
_FIRST_COLUMN = {"date": ["unnamed0"]}


def read_pairs(source: Source, input: InputSettings) -> Pairs:
    """Read a matrix with names along the top and the side, or rows of two names and a number."""
    columns = read_columns(source, input.for_another_file(), _FIRST_COLUMN)
    refuse_unsaved_formulas(columns.cells, source.name)
    rows = columns.cells.to_numpy().tolist()
    headers = [columns.headers[str(name)] for name in columns.cells]
    mark = columns.decimal_mark([without_percent(cell) for row in rows for cell in row[1:]], input)
    if len(headers) == 3 and all(math.isnan(_number(row[1], mark)) and row[1] for row in rows):
        entries = [*([headers] if math.isfinite(_number(headers[2], mark)) else []), *rows]
    else:
        names = [text_of(row[0]) for row in rows]
        if {*map(roots.key, names)} != {*map(roots.key, headers[1:])}:
            raise InputError(
                f"{source.name} is neither a matrix, with the same symbols along the top and down "
                "the first column, nor three columns of two symbols and their correlation."
            )
        entries = [
            [row[0], other, cell]
            for row in rows
            for other, cell in zip(headers[1:], row[1:], strict=True)
            if not is_missing(cell)
        ]
    pairs: dict[frozenset[str], float] = {}
    for one, other, cell in entries:
        where = f"{source.name}: the correlation of {text_of(one)[:40]} and {text_of(other)[:40]}"
        pair = frozenset(roots.key(text_of(name)) for name in (one, other))
        value = checked(_number(cell, mark), f"{where} is '{text_of(cell)[:40]}'")
        expected = pairs.setdefault(pair, 1.0 if len(pair) == 1 else value)
        if abs(value - expected) > ROUNDING:
            raise InputError(f"{where} is {value:g}, and must also be {expected:g}. Correct it.")
    return pairs


def as_number(text: str) -> float | None:
    """Parse a correlation, or return None if the text is no number and may be a file's name."""
    value = _number(text, "point")
    return None if math.isnan(value) else value


def checked(value: float, given: str) -> float:
    if not -1 <= value <= 1:
        raise InputError(f"{given}. Give a number from -1 to 1, as 0.6 or 60%.")
    return value


def _number(cell: Cell, mark: Mark) -> float:
    return parse_number(without_percent(cell), mark) / (100 if text_of(cell).endswith("%") else 1)
