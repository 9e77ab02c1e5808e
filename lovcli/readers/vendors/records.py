"""Any layout as one row of unparsed cells a contract."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lovcli.errors import InputError
from lovcli.market.dates import Order, parse_date
from lovcli.market.settings import InputSettings
from lovcli.readers.tables.cells import (
    Cell,
    Column,
    Row,
    are_missing,
    day_numbers,
    is_missing,
    map_cells,
    parse_flag,
    text_of,
    word_of,
)
from lovcli.readers.tables.headers import Vocabulary, has_headers, listed
from lovcli.readers.tables.nested import ABOVE, NO_LINE, Nested
from lovcli.readers.tables.parquet import FIRST_LINE, Parquet
from lovcli.readers.tables.table import Table
from lovcli.readers.vendors.blocks import Blocks
from lovcli.readers.vendors.header import (
    FIELDS,
    SAMPLE_ROWS,
    Header,
    no_header,
    read_header,
)
from lovcli.readers.vendors.names import DAYS_FROM_NAME, named_contracts, parse_name, without_codes
from lovcli.readers.vendors.titles import expiry_in_name

# Each is matched against the end of a field's dotted name, in lower case and without separators.
_ITEMS = "(count|records|results|items|rows|elements|entries|contracts|size)"
_NEXT = re.compile(
    r"(next(page)?(token|url|uri|link|href|cursor|offset|key|id|number)?|continuation(token)?"
    r"|(has|is)?more(data|pages|results|available)?|^cursor)$"
)
_LAST = re.compile(r"islast(page)?$")
_TRUNCATED = re.compile(r"(truncated|partial|incomplete(results)?|limitreached|limitexceeded)$")
_TOTAL = re.compile(rf"^(meta(data)?|pagination|paging|page(info)?)?total{_ITEMS}?$")
_PAGE = re.compile(r"^(meta(data)?|pagination|paging)?(current)?page(number|no)?$")
_PAGES = re.compile(r"(totalpages|pagecount|numpages|lastpage|^(meta|pagination|paging)?pages)$")

NUMERIC = ("strike", "bid", "ask", "spot", "spot_bid", "spot_ask")

SymbolFilter = Callable[[Column, str], "pd.Series[bool]"]

_ODD_DELIVERABLE = re.compile(r"\(\d+\) +\d+/\d+")  # 19 JAN 24  (73)  25/100
_SHIFTED = (
    "The rows of {} begin with an empty cell that the header lacks, so each header is taken to "
    "name the next column. Add a separator before the header to confirm that."
)


@dataclass(frozen=True)
class Page:
    """What one JSON file says about paging. Each text names the field that says it."""

    contracts: int
    goes_on: str | None
    """It says that another page follows."""
    truncated: str | None
    """It says that contracts were left out."""
    total: int | None
    """The contracts on all the pages."""


def read_page(source: Nested, contracts: int) -> Page:
    """Judge the paging by the last record, since a file may hold several pages in a row."""
    patterns = (_NEXT, _LAST, _TRUNCATED, _TOTAL, _PAGE, _PAGES)
    above = [name for name in source.headers if name.startswith(ABOVE)]
    names = [name for name in above if any(sign.search(word_of(name)) for sign in patterns)]
    fields: dict[str, Cell] = {}
    if names:
        last = source.read(names).iloc[-1]
        fields = {name.removeprefix(ABOVE)[:60]: last[name] for name in names}

    def matching(pattern: re.Pattern[str]) -> dict[str, Cell]:
        return {n: c for n, c in fields.items() if pattern.search(word_of(n)) and not is_missing(c)}

    def number(pattern: re.Pattern[str]) -> int | None:
        texts = map(text_of, matching(pattern).values())
        return next((int(text) for text in texts if re.fullmatch(r"[0-9]{1,9}", text)), None)

    goes_on = [name for name, cell in matching(_NEXT).items() if parse_flag(cell) is not False]
    goes_on += [name for name, cell in matching(_LAST).items() if parse_flag(cell) is False]
    if (page := number(_PAGE)) and page < (pages := number(_PAGES) or 0):
        goes_on.append(f"page {page} of {pages}")
    truncated = [name for name, cell in matching(_TRUNCATED).items() if parse_flag(cell)]
    return Page(contracts, next(iter(goes_on), None), next(iter(truncated), None), number(_TOTAL))


def missing_pages(files: list[tuple[str, Page]]) -> list[str]:
    """Return a warning unless these named files are all the pages of the chain."""
    held = sum(page.contracts for _, page in files)
    signs = [f"{name} says so in {page.truncated}" for name, page in files if page.truncated]
    signs += [
        f"{name} gives a total of {page.total:,}, and {held:,} were read"
        for name, page in files
        if page.total and page.total > held
    ]
    if all(page.goes_on for _, page in files):
        signs += [f"{name} has {page.goes_on}" for name, page in files[-1:]]
    warning = (
        "The chain is cut short, and more pages exist: {}. The surface is extrapolated where "
        "the rest would be. Fetch every page, and give all the files together."
    )
    return [warning.format(signs[0])] if signs else []


@dataclass(frozen=True)
class Records:
    file_name: str
    cells: pd.DataFrame
    """Every one of `FIELDS`, null if the file lacks it; `line`, `side` and `ragged`.

    Mids are flagged by `is_mid`, and vols have an `implied_vol` and the labels that place it.
    """
    header: Header
    notes: list[Row]
    separator: str | None
    understood: dict[str, str]
    label: str = ""
    """The name of the sheet or file, which may say what its rows do not."""
    warnings: tuple[str, ...] = ()
    row_word: str = "line"
    date_order: Order | None = None
    """That of the whole file, if these are some of its rows and might not show it."""
    page: Page | None = None
    """Of JSON, until `read_parts` has judged all the files together."""

    @property
    def name(self) -> str:
        return self.file_name


def read_records(
    table: Table,
    name: str,
    input: InputSettings,
    vocabulary: Vocabulary,
    wanted: SymbolFilter | None = None,
) -> Records:
    """Read a table as records. Parquet rows whose symbol is not `wanted` may be left out."""
    own_types = {
        text_of(word).casefold(): type
        for type, words in (("call", input.call_words), ("put", input.put_words))
        for word in words
    }
    warnings = tuple[str, ...]()
    if table.by_column is not None:
        header, cells = _read_by_column(table.by_column, vocabulary, wanted, name)
        headers, notes = [header], []
    else:
        blocks = Blocks(table, vocabulary, name, own_types)
        headers, notes, cells = blocks.headers, blocks.notes, blocks.cells()
        warnings = (_SHIFTED.format(name),) if blocks.is_shifted else ()
    _check_column_map(input, headers[0], name)
    cells = cells.assign(**{field: None for field in [*FIELDS, "group_row"] if field not in cells})
    if own_types:
        cells["type"] = map_cells(cells.type, lambda c: own_types.get(text_of(c).casefold(), c))
    cells = without_codes(_fill_groups(_with_key_dates(cells)))
    page = None
    if isinstance(table.by_column, Nested):
        cells = _without_last_prices(_without_headings(cells), headers[0])
        page = read_page(table.by_column, len(cells))
    understood = _describe(table, headers, notes)
    label = table.sheet or name
    return Records(
        name, cells, headers[0], notes, table.separator, understood, label, warnings, page=page
    )


def no_expiry(records: Records) -> InputError:
    named = expiry_in_name(records.label)
    flag = f"--expiry {named}, as its name suggests" if named else "--expiry YYYY-MM-DD"
    return InputError(
        f"{records.file_name} has no column for expiry: {has_headers(records.header.row)}. If it "
        f"is of one expiry, pass {flag}; if the column goes by another name, pass "
        "--set input.columns.expiry=HEADER."
    )


def _read_by_column(
    source: Parquet | Nested, vocabulary: Vocabulary, wanted: SymbolFilter | None, file_name: str
) -> tuple[Header, pd.DataFrame]:
    names = source.headers
    row = Row(NO_LINE if isinstance(source, Nested) else FIRST_LINE - 1, list(names))
    if not names:
        raise InputError(f"{file_name} holds no records. Export it again.")
    header = read_header(row, vocabulary, lambda: source.sample(SAMPLE_ROWS))
    if header is None:
        raise no_header([row], vocabulary, file_name)
    used = [names[at] for at in {at for side in header.sides for at in side.positions.values()}]
    symbol_at = header.sides[0].positions.get("symbol")
    if isinstance(source, Parquet) and wanted and symbol_at is not None:
        frame = source.read(used, wanted(source.labels(names[symbol_at]), file_name).to_numpy())
    else:
        frame = source.read(used)
    if frame.empty:
        raise no_header([row], vocabulary, file_name)
    sides = [
        pd.DataFrame({field: frame[names[at]] for field, at in side.positions.items()}).assign(
            line=frame.index, side=side.type, ragged=False
        )
        for side in header.sides
    ]
    return header, pd.concat(sides).sort_index(kind="stable").reset_index(drop=True)


def _without_headings(cells: pd.DataFrame) -> pd.DataFrame:
    """Drop the JSON records that hold nothing of a contract, and only head those after them."""
    is_heading = cells[["strike", "bid", "ask", "contract"]].apply(are_missing).all(axis=1)
    is_heading &= map_cells(cells.symbol.where(is_heading), parse_name).isna()
    return cells if is_heading.all() else cells[~is_heading].reset_index(drop=True)


def _without_last_prices(cells: pd.DataFrame, header: Header) -> pd.DataFrame:
    """Drop a spot taken from above the quotes if that level is of one contract: it is its price."""
    is_above = all(title.startswith(ABOVE) for title in header.titles("symbol"))
    if is_above and header.titles("spot") and "underlying" not in header.titles("spot")[0].lower():
        return cells.assign(spot=cells.spot.where(map_cells(cells.symbol, parse_name).isna()))
    return cells


def _with_key_dates(cells: pd.DataFrame) -> pd.DataFrame:
    """Take a date that is a key above a JSON record as its expiry, or else as its quote date."""
    keys = [cells[field] for field in ("key_date", "outer_date") if field in cells]
    if not keys:
        return cells
    expiry = cells.expiry.where(cells.expiry.notna(), named_contracts(cells).expiry)
    if len(keys) == 2 and (_day_numbers(keys[0]) < _day_numbers(keys[1])).any():
        keys.reverse()
    if expiry.isna().all():
        cells, keys = cells.assign(expiry=keys[0]), keys[1:]
    for key in keys:
        is_expiry = (_day_numbers(key) - _day_numbers(expiry)).abs() <= DAYS_FROM_NAME
        if is_expiry.mean() < 0.9 and cells.quote_date.isna().all():
            cells = cells.assign(quote_date=key)
    return cells


def _day_numbers(dates: Column) -> Column:
    """Number dates that are written alike, in either order, so that they can be compared."""
    return day_numbers(
        map_cells(
            dates, lambda cell: parse_date(cell, "month_first") or parse_date(cell, "day_first")
        )
    )


def _check_column_map(input: InputSettings, header: Header, file_name: str) -> None:
    for field, title in input.columns.items():
        if field in FIELDS and not header.titles(field):
            raise InputError(
                f"input.columns.{field} names the header {title}, but {file_name} has only "
                f"{listed(header.row.cells, most=30)}. Correct the setting."
            )


def _fill_groups(cells: pd.DataFrame) -> pd.DataFrame:
    """Hand down what is written once for a group: in a row of its own, or in a merged cell."""
    first_quote = int(cells.ask.notna().argmax())
    for field in ("symbol", "quote_date", "spot", "expiry", "type"):
        missing = are_missing(cells[field])
        # A few gaps in a full column are damage, and the row above is no guide to them.
        if missing.mean() > 2 / 3 and not missing.iloc[: first_quote + 1].all():
            above = np.maximum.accumulate(np.where(missing, 0, np.arange(len(cells))))
            cells[field] = cells[field].iloc[above].set_axis(cells.index)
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
