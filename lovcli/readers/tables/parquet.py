"""Parquet files, which may hold years of chains: only what is asked for is decoded."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from lovcli.errors import InputError
from lovcli.market.settings import InputSettings
from lovcli.readers.tables import source
from lovcli.readers.tables.cells import LIST_SEPARATOR, Cell, Column, Row

MAGIC = b"PAR1"
_DAMAGE = (pa.ArrowException, OSError, ValueError, KeyError, OverflowError)
FIRST_LINE = 2
"""Rows are numbered as in a CSV copy of the file, where the header is line 1."""


class Parquet:
    def __init__(self, content: bytes, name: str, input: InputSettings, cost: int) -> None:
        import pyarrow.parquet  # slow to import, and most files are text

        self._name, self._max_megabytes = name, input.max_megabytes
        self._max_cells, self._cost = input.max_cells, cost
        self._unsound = f"{name} is not a sound Parquet file"
        with source.damage_explained(self._unsound, *_DAMAGE):
            # No read may start Arrow's thread pools: a process with threads is not forked.
            self._file = pyarrow.parquet.ParquetFile(pa.BufferReader(content), pre_buffer=False)
            metadata = self._file.metadata
            source.check_rows(name, metadata.num_rows, input.max_rows)
            source.check_columns(name, metadata.num_columns)
            groups = map(metadata.row_group, range(metadata.num_row_groups))
            self._chunks = [group.column(at) for group in groups for at in range(group.num_columns)]
            # As text, a cell would take at least two bytes.
            size = sum(max(2 * c.num_values, c.total_uncompressed_size) for c in self._chunks)
            source.check_packing(name, size, len(content))
            schema = self._file.schema_arrow
            self._tops = {
                header: field.name
                for field in schema
                for header in _plain(pa.schema([field]).empty_table()).column_names
            }
        self.headers = list(self._tops)
        """The fields of a struct have dotted names."""

    def rows(self) -> Iterator[Row]:
        yield Row(FIRST_LINE - 1, list(self.headers))
        frame = self.read(self.headers).astype(object)
        for line, *cells in frame.where(frame.notna(), None).itertuples():
            yield Row(line, cells)

    def sample(self, rows: int) -> list[list[Cell]]:
        """Return the first rows."""
        with source.damage_explained(self._unsound, *_DAMAGE):
            for batch in self._file.iter_batches(rows, use_threads=False):
                frame = self._select(batch, self.headers).to_pandas(use_threads=False)
                return list(frame.astype(object).where(frame.notna(), None).to_numpy().tolist())
        return []

    def labels(self, header: str) -> Column:
        """Read a column of few distinct values as categories, which take a few bytes a row."""
        with source.damage_explained(self._unsound, *_DAMAGE):
            parts = [part.column(0).dictionary_encode() for part in self._parts([header])]
            chunks = [chunk for part in parts for chunk in part.chunks]
            return pd.Series(
                pa.chunked_array(chunks).to_pandas(use_threads=False) if chunks else []
            )

    def read(self, headers: list[str], keep: NDArray[np.bool_] | None = None) -> pd.DataFrame:
        """Read these columns of the rows to keep, indexed by line."""
        if keep is None:
            keep = np.ones(self._file.metadata.num_rows, dtype=bool)
        source.check_cells(self._name, int(keep.sum()) * len(headers), self._max_cells, self._cost)
        parts, start = [], 0
        with source.damage_explained(self._unsound, *_DAMAGE):
            for part in self._parts(headers):
                parts.append(part.filter(keep[start : start + len(part)]))
                start += len(part)
            if not parts:
                return pd.DataFrame(columns=headers)
            frame: pd.DataFrame = pa.concat_tables(parts).to_pandas(use_threads=False)
            return frame.set_axis(np.flatnonzero(keep) + FIRST_LINE)

    def _parts(self, headers: list[str]) -> Iterator[pa.Table]:
        tops = list({self._tops[header] for header in headers})
        inside = tuple(f"{top}." for top in tops)
        size = sum(
            part.total_uncompressed_size
            for part in self._chunks
            if f"{part.path_in_schema}.".startswith(inside)
        )
        source.check_size(self._name, size, self._max_megabytes)
        for batch in self._file.iter_batches(columns=tops, use_threads=False):
            yield self._select(batch, headers)

    def _select(self, batch: pa.RecordBatch, headers: list[str]) -> pa.Table:
        table = _plain(pa.Table.from_batches([batch]))
        if len(set(table.column_names)) < table.num_columns:
            raise InputError(f"{self._name} has two columns of one name. Remove or rename one.")
        return table.select(headers)


def _plain(table: pa.Table) -> pa.Table:
    """Spread structs over columns, and write as text the types that pandas cannot compare."""
    while any(pa.types.is_struct(type) for type in table.schema.types):
        table = table.flatten()
    columns = []
    for column in table.columns:
        if pa.types.is_nested(column.type):
            cells = [_as_text(cell) if cell else None for cell in column.to_pylist()]
            column = pa.array(cells, pa.string())
        elif pa.types.is_string_view(column.type):
            column = pa.array(column.to_pylist(), pa.string())
        elif pa.types.is_null(column.type):
            column = column.cast(pa.string())
        columns.append(column)
    return pa.table(columns, names=table.column_names)


def _as_text(cell: Cell) -> str:
    is_plain = isinstance(cell, list) and not isinstance(cell[0], dict | list | tuple)
    return LIST_SEPARATOR.join(map(str, cell)) if is_plain else str(cell)[:40]
