"""Where a table comes from: a file, a file's content that is already in memory, or a DataFrame."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from lovcli.market.tables.cells import Row

_HEADER_LINE = -1  # above row 0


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
        """The header, then the rows that are not blank, with their cells as typed.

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
    """What a message calls one of its rows."""
    return "row" if isinstance(source, Frame) else "line"


def with_index_as_columns(table: pd.DataFrame) -> pd.DataFrame:
    """An index that has a name, or holds dates, is data. Any other only labels the rows."""
    index = table.index
    if index.names == [None] and index.inferred_type in ("date", "datetime", "datetime64"):
        table = table.rename_axis("date")
    levels = [name for name in table.index.names if name is not None and name not in table]
    return table.reset_index(levels) if levels else table


def _header(column: object) -> str:
    """The levels of a MultiIndex, such as (Close, AMZN), make one header."""
    return " ".join(map(str, column)).strip() if isinstance(column, tuple) else str(column)
