"""A plain table with one header, such as a list of dividends or of contracts."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import pandas as pd

from lovcli.errors import InputError
from lovcli.market.settings import InputSettings
from lovcli.market.tables.cells import Row, text_of
from lovcli.market.tables.headers import (
    HEADER_WITHIN,
    Vocabulary,
    count_known,
    header_word,
    listed,
    match_headers,
)
from lovcli.market.tables.table import read_table


@dataclass(frozen=True)
class Columns:
    cells: pd.DataFrame
    """Unparsed and indexed by line. Known columns bear their field's name, others their header."""
    separator: str | None


def read_columns(
    path: Path, input: InputSettings, vocabulary: Vocabulary, required: Sequence[str]
) -> Columns:
    """Every row under the header, except for repeats of the header and lines of mere words."""
    table = read_table(path, input, vocabulary)
    top = list(islice(table.rows, HEADER_WITHIN))
    header = max(top, key=lambda row: count_known(row.cells, vocabulary), default=Row(1, []))
    names = _column_names(header, vocabulary, required, path.name)
    rows = [
        row
        for row in [*top, *table.rows]
        if row.line > header.line and row.cells != header.cells and not _is_remark(row)
    ]
    for row in rows:
        if table.is_ragged(row, header):
            raise InputError(
                f"Line {row.line} of {path.name} has more cells than the header. Put quotation "
                "marks around any value that holds the separator."
            )
    cells = [[row.cells[at] if at < len(row.cells) else None for at in names] for row in rows]
    lines = pd.Index([row.line for row in rows], name="line")
    return Columns(pd.DataFrame(cells, lines, list(names.values()), dtype=object), table.separator)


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
    texts = [text for cell in row.cells if (text := text_of(cell))]
    return not texts or texts[0].startswith("#") or (len(texts) == 1 and not texts[0][0].isdigit())
