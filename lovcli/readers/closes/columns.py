"""Find a history's columns, by their headers or else by what they hold, and parse them."""

import datetime as dt
import math
import re
from collections.abc import Collection
from dataclasses import replace
from itertools import permutations

import numpy as np
import pandas as pd

from lovcli.errors import InputError
from lovcli.market.calendar import Exchange
from lovcli.market.chain import ChainFacts
from lovcli.market.dates import Order, parse_date, parse_stamp
from lovcli.market.settings import InputSettings
from lovcli.readers.closes.names import (
    BESIDE,
    FIRST_YEAR,
    HEADERS,
    MAY_HEAD_TICKERS,
    NamedHeader,
    holds_dates,
    is_ticker,
    names_of,
)
from lovcli.readers.tables.cells import (
    Cell,
    Column,
    Mark,
    Row,
    are_missing,
    distinct,
    map_cells,
    parse_number,
    parse_numbers,
    text_of,
)
from lovcli.readers.tables.columns import Columns, read_columns
from lovcli.readers.tables.headers import header_word, listed, match_headers, meanings
from lovcli.readers.tables.source import Source, row_word
from lovcli.readers.tables.workbook import refuse_unsaved_formulas

PRICES = ("close", "adjusted")

_MOST = 0.9  # of the rows: the rest may be holidays, more headers or bad ticks
_SAMPLE = 200
# A median daily move in log-price. A volume's is about 0.25, and that of a stock at 200% vol 0.085.
_LARGEST_USUAL_MOVE = 0.1
_MOST_PRICES = 8  # a day's bar, its adjusted close, its average, the close before and one more
_NEAR_THE_SPOT = math.log(3)
_ROUNDING = 1e-3  # in log-price


def names_symbols(path: Source, input: InputSettings, symbols: Collection[str] = ()) -> bool:
    """Whether the file says whose closes it holds, in its header or in a column."""
    tickers: list[str] = []

    def note_tickers(top: list[Row], header: Row) -> Row:
        tickers.extend(NamedHeader(top, header, symbols).tickers)
        return Row(header.line, [None] * len(header.cells)) if tickers else header

    columns = read_columns(
        path, input.for_another_file(), HEADERS, by_gist=True, rewrite_header=note_tickers
    )
    return bool(tickers) or _row_names(columns.cells, symbols) is not None


def read_prices(
    path: Source, input: InputSettings, facts: ChainFacts
) -> tuple[pd.DataFrame, dict[str, str], list[str]]:
    """Return a row a day in order, indexed by line; the header of each field; and any warnings.

    The rows have `date`, one or both of `PRICES`, and any of `split`, `dividend`, `low` and `high`.
    """
    columns = _read_symbol(path, input, facts.symbol)
    names = _find_columns(columns, input, facts, path)
    cells = pd.DataFrame({field: columns.cells[name] for field, name in names.items()})
    refuse_unsaved_formulas(cells, path.name)
    prices = [field for field in PRICES if field in cells]
    mark = columns.decimal_mark(distinct(*(cells[field] for field in prices)), input)
    numbers = [field for field in (*PRICES, "low", "high") if field in cells]
    table = pd.DataFrame({field: parse_numbers(cells[field], mark) for field in numbers})
    table["date"] = _days(cells["date"], columns, input, facts.exchange)

    is_words = table["date"].isna() & table[prices].isna().all(axis=1)
    is_blank = ~is_words & cells[prices].apply(are_missing).all(axis=1)
    used, unit = table[~is_words & ~is_blank], row_word(path).capitalize()
    used = used.assign(**{field: used[field].where(used[field] > 0) for field in numbers})
    if len(bad := used.index[used["date"].isna() | used[prices].isna().all(axis=1)]):
        date, close = (text_of(cells[field][bad[0]])[:40] for field in ("date", prices[0]))
        raise InputError(
            f"{unit} {bad[0]} of {path.name} has the date '{date}' and the close '{close}'. Write "
            "a date and a positive price."
        )
    if "split" in cells:
        used["split"] = _split_ratios(cells["split"][used.index], mark, path)
    if "dividend" in cells:
        used["dividend"] = parse_numbers(cells["dividend"][used.index], mark)
    used = used.drop_duplicates(["date", *prices]).sort_values("date")
    if len(again := used["date"][used["date"].duplicated()]):
        raise InputError(
            f"{unit} {again.index[0]} of {path.name} gives a second close for {again.iloc[0]}. "
            "Keep one row a day."
        )
    # Some files leave a close blank on holidays, and a file of many names does before a listing.
    first, days = min(used["date"], default=dt.date.min), table["date"][is_blank].dropna()
    blank = days.index[[day > first and facts.exchange.is_open(day) for day in days]]
    warnings = []
    if skipped := sorted([*columns.skipped, *table.index[is_words].union(blank)]):
        warnings.append(
            f"{unit}s of {path.name} that hold no close are not used: {listed(skipped, most=5)}."
        )
    used = used.drop(columns=[field for field in used if len(used) and used[field].isna().all()])
    if set(PRICES) <= set(used) and len(lone := used.index[used[[*PRICES]].isna().any(axis=1)]):
        factor = (used["close"] / used["adjusted"]).ffill().bfill().fillna(1.0)
        used = used.fillna({"close": used["adjusted"] * factor, "adjusted": used["close"] / factor})
        warnings.append(
            f"{unit}s of {path.name} that have only one of the close and the adjusted close take "
            f"the other in proportion to the day before: {listed(lone, most=5)}."
        )
    return used, {field: columns.headers[name] for field, name in names.items()}, warnings


def _read_symbol(path: Source, input: InputSettings, symbol: str) -> Columns:
    """Read only the symbol's columns, and of those only its rows."""

    def of_symbol(top: list[Row], header: Row) -> Row:
        return NamedHeader(top, header, [symbol]).of_symbol(symbol, path.name)

    columns = read_columns(path, input, HEADERS, by_gist=True, rewrite_header=of_symbol)
    cells = columns.cells[~columns.cells.apply(are_missing).all(axis=1)]
    if (names := _row_names(cells, [symbol])) is not None:
        cells = cells[names.isin(names_of(symbol, distinct(names), path.name))]
    return replace(columns, cells=cells)


def _row_names(cells: pd.DataFrame, symbols: Collection[str]) -> Column | None:
    """Return each row's ticker, if a column gives it. One that is written once holds below."""
    loose = [header for header in cells if header_word(header) in MAY_HEAD_TICKERS]
    for header in ["symbol"] if "symbol" in cells else loose:
        names = map_cells(cells[header], lambda cell: text_of(cell) or None).ffill().bfill()
        are_tickers = [header == "symbol" or is_ticker(name, symbols) for name in distinct(names)]
        if 2 * sum(are_tickers) > len(are_tickers):
            return names
    return None


def _find_columns(
    columns: Columns, input: InputSettings, facts: ChainFacts, path: Source
) -> dict[str, str]:
    """Return the column of each field that the file has."""
    cells = columns.cells
    names = {field: field for field in ("date", *PRICES) if field in cells}
    others = [str(name) for name in cells if name not in HEADERS]
    words, meant = [*map(header_word, others)], [*map(meanings, others)]
    beside = {field: others[at[0]] for field, at in match_headers(words, BESIDE, meant).items()}
    others = [name for name in others if name not in beside.values()]
    if "date" not in names:
        dated = [name for name in others if holds_dates(list(cells[name][:_SAMPLE]), _MOST)]
        names |= {"date": others.pop(others.index(dated[0]))} if dated else {}
    if "date" in names and not set(PRICES) & set(names):
        held = cells[[*others, *(beside[f] for f in ("open", "low", "high") if f in beside)]]
        refuse_unsaved_formulas(held, path.name)
        mark = columns.decimal_mark(distinct(*(column for _, column in held.items())), input)
        days = _days(cells[names["date"]], columns, input, facts.exchange).dropna().sort_values()
        numbers = pd.DataFrame({name: parse_numbers(held[name], mark) for name in held}, held.index)
        by_content = _price_columns(numbers.loc[days.index], days <= facts.quote_date, facts.spot)
        names |= by_content if by_content.get("close") in others else {}
    has_header = "date" in names and not holds_dates([columns.headers[names["date"]]], share=0)
    if not (has_header and set(PRICES) & set(names)):
        raise InputError(
            f"{path.name} has no columns that are plainly a date and a close, among "
            f"{listed(columns.headers.values()) or 'none'}. Give it the header date,close."
        )
    return names | {field: beside[field] for field in beside if field not in ("open", "volume")}


def _price_columns(
    numbers: pd.DataFrame, is_past: "pd.Series[bool]", spot: float
) -> dict[str, str]:
    """Return the fields that these columns, oldest row first, plainly are; none if in doubt."""
    logs = pd.DataFrame(np.log(numbers.where(numbers > 0))).dropna(how="all")
    moves = logs.diff()
    is_price = (logs.notna().mean() > _MOST) & (moves.abs().median() < _LARGEST_USUAL_MOVE)
    is_price &= (moves.max() > 0) & (moves.min() < 0)  # unlike a constant or the row's number
    # An index's volume can be as steady as a price, but it does not end near the spot.
    last = logs[is_past[logs.index]].tail().median()
    is_near = is_price & ((last - math.log(spot)).abs() < _NEAR_THE_SPOT)
    logs = logs.loc[:, is_near if is_near.any() else is_price].dropna()
    if logs.empty or logs.shape[1] > _MOST_PRICES:
        return {}
    if logs.shape[1] > 2:
        fields = _bar(logs)
    else:
        # Splits and dividends make the raw close the higher one, and a reverse split the rougher.
        largest = logs.diff().abs().max()
        has_split = largest.max() - largest.min() > 2 * _LARGEST_USUAL_MOVE
        fields = {"close": str((largest if has_split else logs.mean()).idxmax())}
    rest = [str(name) for name in logs if fields and name not in fields.values()]
    adjusted = [name for name in rest if _move_alike(logs[name], logs[fields["close"]])]
    if rest and not adjusted and "low" not in fields:  # they are two different stocks
        return {}
    return fields | ({"adjusted": adjusted[0]} if adjusted else {})


def _bar(logs: pd.DataFrame) -> dict[str, str]:
    """Name the low, high, open and close: the first two enclose the others, and gaps are small."""
    prices, misfits = {str(name): column.to_numpy() for name, column in logs.items()}, {}
    for names in permutations(prices, 4):
        low, high, open, close = (prices[name] for name in names)
        is_inside = (low <= np.minimum(open, close)) & (np.maximum(open, close) <= high)
        if is_inside.mean() > _MOST and not _move_alike(logs[names[2]], logs[names[3]]):
            misfits[names] = np.median(np.abs(open[1:] - close[:-1])), np.median(high - low)
    best = min(misfits, key=misfits.__getitem__, default=())
    return dict(zip(("low", "high", "open", "close"), best, strict=False))


def _move_alike(one: "pd.Series[float]", other: "pd.Series[float]") -> bool:
    return bool(((one - other).diff().abs() < _ROUNDING).mean() > _MOST)


def _split_ratios(cells: Column, mark: Mark, path: Source) -> Column:
    """Parse a column of splits. A day without one, written as 0, 1 or nothing, gives 1."""

    def ratio(cell: Cell) -> float:
        sides = re.split(r"\s*(?::|/|-?for-?)\s*", cell) if isinstance(cell, str) else [cell]
        new, *old = (parse_number(side, mark) for side in sides)
        return (new or 1.0) / math.prod(old) if all(old) and len(old) < 2 else math.nan

    is_blank = are_missing(cells)
    ratios = map_cells(cells, ratio).astype(float).mask(is_blank, 1.0)
    if len(bad := cells[~(ratios > 0)]):
        raise InputError(
            f"{row_word(path).capitalize()} {bad.index[0]} of {path.name} has the split "
            f"'{text_of(bad.iloc[0])[:40]}'. Write the new shares for an old one, as 4 or 4:1."
        )
    return ratios * (np.nan if is_blank.all() else 1.0)


def _days(cells: Column, columns: Columns, input: InputSettings, exchange: Exchange) -> Column:
    """Parse a column of dates. A Unix time near 1970 shows no unit, so it takes the latest's."""
    order: Order = columns.date_order(distinct(cells), input)
    numbers = parse_numbers(cells, "point")
    latest = parse_stamp(numbers.max(), order)
    per_second = round(numbers.max() / latest.timestamp()) if latest and latest.tzinfo else None

    def day_of(cell: Cell) -> dt.date | None:
        if per_second and abs(seconds := parse_number(cell, "point") / per_second) < 1e10:
            cell = dt.datetime(1970, 1, 1, tzinfo=dt.UTC) + dt.timedelta(seconds=seconds)
        # A bar stamped in UTC begins at the exchange's midnight, which in Asia is the day before.
        stamp = parse_stamp(cell, order, FIRST_YEAR)
        if not (stamp and stamp.tzinfo):
            return stamp.date() if stamp else None
        is_utc = stamp.utcoffset() == dt.timedelta()
        if is_utc and (local := exchange.local_time(stamp)).time() == dt.time.min:
            return local.date()
        return parse_date(cell, order, FIRST_YEAR)

    return map_cells(cells, day_of)
