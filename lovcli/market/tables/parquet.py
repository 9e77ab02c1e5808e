"""Parquet files, which may hold years of chains: only what is asked for is decoded."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from lovcli.errors import InputError
from lovcli.market.settings import InputSettings
from lovcli.market.tables.cells import Column, Row
from lovcli.market.tables.limits import check_rows, check_size

MAGIC = b"PAR1"
FIRST_LINE = 2
"""Rows are numbered as in a CSV copy of the file, where the header is line 1."""


class Parquet:
    def __init__(self, content: bytes, name: str, input: InputSettings) -> None:
        import pyarrow.parquet  # slow to import, and most files are text

        self._name, self._max_megabytes = name, input.max_megabytes
        with self._damage_explained():
            self._file = pyarrow.parquet.ParquetFile(pa.BufferReader(content))
        check_rows(name, self._file.metadata.num_rows, input.max_rows)
        self.headers: list[str] = self._file.schema_arrow.names

    def rows(self) -> Iterator[Row]:
        yield Row(FIRST_LINE - 1, list(self.headers))
        for line, *cells in self.read(self.headers).itertuples():
            yield Row(line, [None if cell is pd.NA else cell for cell in cells])

    def labels(self, header: str) -> Column:
        """A column of few distinct values, at a few bytes a row."""
        with self._damage_explained():
            parts = [batch.column(0).dictionary_encode() for batch in self._batches([header])]
            return pd.Series(pa.chunked_array(parts).to_pandas() if parts else [])

    def read(self, headers: list[str], keep: NDArray[np.bool_] | None = None) -> pd.DataFrame:
        """These columns of the rows to keep, indexed by line."""
        if keep is None:
            keep = np.ones(self._file.metadata.num_rows, dtype=bool)
        schema = pa.schema([self._file.schema_arrow.field(header) for header in headers])
        parts, start = [], 0
        with self._damage_explained():
            for batch in self._batches(headers):
                parts.append(batch.filter(keep[start : start + len(batch)]))
                start += len(batch)
            frame: pd.DataFrame = pa.Table.from_batches(parts, schema).to_pandas()
        return frame.set_axis(np.flatnonzero(keep) + FIRST_LINE)

    def _batches(self, headers: list[str]) -> Iterator[pa.RecordBatch]:
        metadata = self._file.metadata
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        chunks = [group.column(index) for group in groups for index in range(group.num_columns)]
        size = sum(
            part.total_uncompressed_size for part in chunks if part.path_in_schema in headers
        )
        check_size(self._name, size, self._max_megabytes)
        yield from self._file.iter_batches(columns=headers, use_threads=False)

    @contextmanager
    def _damage_explained(self) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError) as error:
            raise InputError(
                f"{self._name} is not a sound Parquet file ({error}). Save or copy it again."
            ) from None
