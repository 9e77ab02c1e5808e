"""Any layout as one row of unparsed cells a contract."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from lovcli.errors import InputError
from lovcli.market.settings import InputSettings
from lovcli.market.tables.cells import Column, Row, are_missing, map_cells
from lovcli.market.tables.headers import Vocabulary, listed
from lovcli.market.tables.parquet import FIRST_LINE, Parquet
from lovcli.market.tables.table import Table, read_table
from lovcli.market.vendors.blocks import Blocks
from lovcli.market.vendors.header import Header, no_header, read_header
from lovcli.market.vendors.vocabulary import FIELDS, chain_vocabulary

SymbolFilter = Callable[[Column], "pd.Series[bool]"]

_ODD_DELIVERABLE = re.compile(r"\(\d+\) +\d+/\d+")  # 19 JAN 24  (73)  25/100


@dataclass(frozen=True)
class Records:
    file_name: str
    cells: pd.DataFrame
    """Every one of `FIELDS`, null if the file lacks it; `line`, `side` and `ragged`."""
    header: Header
    notes: list[Row]
    separator: str | None
    understood: dict[str, str]


def read_records(path: Path, input: InputSettings, wanted: SymbolFilter | None = None) -> Records:
    """Read a chain file. Of a Parquet file, rows whose symbol is not `wanted` may be left out."""
    vocabulary = chain_vocabulary(input)
    table = read_table(path, input, vocabulary)
    if table.parquet is not None:
        header, cells = _read_parquet(table.parquet, vocabulary, wanted, path.name)
        headers, notes = [header], []
    else:
        blocks = Blocks(table, vocabulary, path.name)
        headers, notes, cells = blocks.headers, blocks.notes, blocks.cells()
    _check_column_map(input, headers[0], path.name)
    cells = cells.assign(**{name: None for name in [*FIELDS, "group_row"] if name not in cells})
    understood = _describe(table, headers, notes)
    return Records(path.name, _fill_groups(cells), headers[0], notes, table.separator, understood)


def _read_parquet(
    parquet: Parquet, vocabulary: Vocabulary, wanted: SymbolFilter | None, file_name: str
) -> tuple[Header, pd.DataFrame]:
    names = parquet.headers
    row = Row(FIRST_LINE - 1, list(names))
    header = read_header(row, vocabulary)
    if header is None:
        raise no_header([row], vocabulary, file_name)
    keep = None
    if wanted and (symbol_at := header.sides[0].positions.get("symbol")) is not None:
        keep = wanted(parquet.labels(names[symbol_at])).to_numpy()
    used = sorted({at for side in header.sides for at in side.positions.values()})
    frame = parquet.read([names[at] for at in used], keep)
    if frame.empty:
        raise no_header([row], vocabulary, file_name)
    sides = [
        pd.DataFrame({field: frame[names[at]] for field, at in side.positions.items()}).assign(
            line=frame.index, side=side.type, ragged=False
        )
        for side in header.sides
    ]
    return header, pd.concat(sides).sort_index(kind="stable").reset_index(drop=True)


def _check_column_map(input: InputSettings, header: Header, file_name: str) -> None:
    for field, title in input.columns.items():
        if not header.titles(field):
            raise InputError(
                f"input.columns.{field} names the header {title}, but {file_name} has only "
                f"{listed(header.row.cells, most=30)}. Correct the setting."
            )


def _fill_groups(cells: pd.DataFrame) -> pd.DataFrame:
    """Hand down what is written once for a group: in a row of its own, or in a merged cell."""
    for field in ("symbol", "quote_date", "expiry", "type"):
        missing = are_missing(cells[field])
        # A few gaps in a full column are damage, and the row above is no guide to them.
        if missing.mean() > 2 / 3 and not missing.iloc[0]:
            cells[field] = cells[field].mask(missing).ffill()
    if are_missing(cells.expiry).all():
        cells["expiry"] = cells.group_row
    # Only its group row tells thinkorswim's SPXW from SPX, or an adjusted series from the rest.
    is_weekly = map_cells(cells.group_row, lambda text: "(Weeklys)" in text, null=False)
    is_odd_lot = map_cells(cells.group_row, _ODD_DELIVERABLE.search).notna()
    return cells.drop(columns="group_row").assign(
        am_settled=cells.am_settled.astype(object).mask(is_weekly.astype(bool), "no"),
        special_settlement=cells.special_settlement.astype(object).mask(is_odd_lot, "yes"),
    )


def _describe(table: Table, headers: list[Header], notes: list[Row]) -> dict[str, str]:
    header = headers[0]
    layout = "calls and puts side by side" if len(header.sides) == 2 else "one contract a row"
    if len(headers) > 1:
        layout += f", in {len(headers)} blocks"
    if notes:
        layout += f"; title, group or footer lines: {len(notes)}"
    columns = [
        field if titles == [field] else f"{field} = {' and '.join(titles)}"
        for field in FIELDS
        if (titles := header.titles(field))
    ]
    encoding = {"encoding": table.encoding} if table.encoding else {}
    return {"format": table.format, **encoding, "layout": layout, "columns": ", ".join(columns)}
