"""Parse each record's expiry, type, strike and prices, and check them against each other."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lovcli.errors import InputError
from lovcli.market.calendar import Exchange
from lovcli.market.dates import Order, parse_date
from lovcli.market.settings import InputSettings
from lovcli.readers.chain.cleaning import KEPT, reject
from lovcli.readers.tables.cells import (
    Column,
    Mark,
    are_missing,
    choose_decimal_mark,
    day_numbers,
    distinct,
    map_cells,
    parse_numbers,
    parse_option_type,
    text_of,
)
from lovcli.readers.vendors.header import missing_column
from lovcli.readers.vendors.names import DAYS_FROM_NAME, named_contracts, symbol_in
from lovcli.readers.vendors.records import NUMERIC, Records, no_expiry
from lovcli.readers.vendors.titles import title_spot

_THOUSANDFOLD = (200, 5000)
_LEAST_LEVEL = 10
"""Under this price of the underlying, units of it cannot be told from money."""

_NO_PRICE, _NO_INTEGER = 1e12, 9e18


def in_thousandths(rows: pd.DataFrame, named_strikes: Column, spots: Column) -> bool:
    """Whether strikes are written times 1000, as OptionMetrics and the OCC write them."""
    if not rows.strike.min() >= 500:
        return False
    for reference in (named_strikes, spots):
        ratios = (rows.strike / reference).dropna()
        if len(ratios) and _THOUSANDFOLD[0] < ratios.median() < _THOUSANDFOLD[1]:
            return True
    if spots.notna().any():
        return False
    # No price moves by more than its strike does, and one near the money moves by about half.
    slopes = _slopes(rows).abs()
    return bool(1e-4 < slopes.max() < 1.2e-3)


def in_units_of_underlying(rows: pd.DataFrame, spots: Column) -> bool:
    """Whether prices are so many BTC or ETH: under one for a call, and finer than a cent.

    In money a price near the money moves by about half the strike. In units, that over the spot.
    """
    quoted = rows[(rows.ask > 0) & (rows.strike > 0)]
    level = spots.median() if spots.notna().any() else quoted.strike.median()
    moneyness = quoted.strike / level
    if quoted.empty or level < _LEAST_LEVEL or not (moneyness - 1).abs().min() < 0.1:
        return False
    is_small = quoted.ask < 1.5 * moneyness.clip(lower=1)
    is_fine = (quoted.ask - quoted.ask.round(2)).abs() > 1e-6
    looks_so = is_small.mean() > 0.95 and is_fine.mean() > 0.25
    return bool(looks_so and _slopes(quoted).abs().max() * level < 2)


def has_sides_swapped(rows: pd.DataFrame) -> bool:
    """Whether in every expiry the calls rise with the strike and the puts fall."""
    slopes = _slopes(rows)
    types = slopes.index.get_level_values("type")
    is_backwards = slopes.where(types == "call", -slopes) > 0
    return (
        (types.nunique() == 2 or rows.strike.nunique() > 4)
        and len(slopes) > 0
        and bool(is_backwards.all())
    )


def _slopes(rows: pd.DataFrame) -> Column:
    """Return the median change of the ask with the strike, for each expiry and type."""
    quoted = rows.loc[rows.ask > 0, ["expiry", "type", "strike", "ask"]].sort_values("strike")
    steps = quoted.groupby(["expiry", "type"]).diff()
    slopes = (steps.ask / steps.strike).where((steps.strike > 0) & (steps.ask != 0))
    return slopes.groupby([quoted.expiry, quoted.type]).median().dropna()


@dataclass(frozen=True)
class Contracts:
    rows: pd.DataFrame
    """line, part, reason, root, expiry, type, strike, bid and ask; null where not readable."""
    spots: Column
    """The spot that the file gives for each row."""
    in_units: bool
    """Whether bid and ask are in units of the underlying, and not yet in money."""
    understood: dict[str, str]


def parse_contracts(
    records: Records, input: InputSettings, order: Order, exchange: Exchange
) -> Contracts:
    cells = records.cells
    written = distinct(*(cells[field] for field in NUMERIC))
    mark = choose_decimal_mark(written, input.decimal, records.separator)
    named = named_contracts(cells)
    rows = pd.DataFrame(
        {
            "line": cells.line,
            "part": cells.part,
            "reason": KEPT,
            "root": _first_given(named.root, map_cells(cells.root, symbol_in)),
            "expiry": map_cells(cells.expiry, lambda cell: parse_date(cell, order)),
            "type": map_cells(cells.type, parse_option_type),
            "strike": _prices(cells.strike, mark),
            **{side: _prices(cells[side], mark, input.price_scale) for side in ("bid", "ask")},
        }
    )
    spots = _spots(records, mark)
    rows = reject(rows, "ragged", cells.ragged)
    rows = reject(rows, "mismatch", _contradicts_name(rows, named))
    rows, repairs = _complete(rows, named, records, exchange)
    in_units = input.price_unit == "underlying" or (
        input.price_unit == "auto" and in_units_of_underlying(rows, spots)
    )
    is_scaled = not in_units and in_thousandths(rows, named.strike, spots)
    scale = input.strike_scale or (1000 if is_scaled else 1)
    rows = rows.assign(
        strike=_to_tick(rows.strike / scale), bid=_to_tick(rows.bid), ask=_to_tick(rows.ask)
    )
    rows = reject(rows, "unreadable", _is_unreadable(rows, cells))
    _check_readable(rows, records)
    if scale != 1:
        repairs["strikes"] = f"divided by {scale:g}"
    if input.price_scale != 1:
        repairs["prices"] = f"divided by {input.price_scale:g}"
    return Contracts(rows, spots, in_units, {"decimal mark": mark, **repairs})


def _first_given(*columns: Column) -> Column:
    result = columns[0]
    for column in columns[1:]:
        result = result.where(result.notna(), column)
    return result


def _prices(cells: Column, mark: Mark, scale: float = 1.0) -> Column:
    """Parse prices. The largest float, which vendors write for a missing one, gives NaN."""
    prices = parse_numbers(cells, mark)
    # The largest integer is used likewise, and a scale would bring it down among real prices.
    return (prices / scale).where(prices.abs() < min(_NO_PRICE * scale, _NO_INTEGER))


def _spots(records: Records, mark: Mark) -> Column:
    spot, bid, ask = (
        _prices(records.cells[field], mark).where(lambda price: price > 0)
        for field in ("spot", "spot_bid", "spot_ask")
    )
    return spot.fillna((bid + ask) / 2).fillna(title_spot(records.notes, mark) or np.nan)


def _contradicts_name(rows: pd.DataFrame, named: pd.DataFrame) -> "pd.Series[bool]":
    other_expiry = (day_numbers(rows.expiry) - day_numbers(named.expiry)).abs() > DAYS_FROM_NAME
    other_type = rows.type.notna() & named.type.notna() & (rows.type != named.type)
    ratio = rows.strike / named.strike
    other_strike = (ratio / ratio.median() - 1).abs() > 1e-4 if ratio.notna().any() else False
    return other_expiry | other_type | other_strike


def _complete(
    rows: pd.DataFrame, named: pd.DataFrame, records: Records, exchange: Exchange
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Take from the contract's name, or from its place in the file, what its cells do not say."""
    cells, repairs = records.cells, {}
    dated = _first_given(named.expiry, rows.expiry)
    sides = cells.side.where(are_missing(cells.type))
    is_placed = rows.type.isna() & named.type.isna()
    rows = rows.assign(
        expiry=map_cells(dated, exchange.settlement_day),
        type=_first_given(rows.type, named.type, sides),
        strike=rows.strike if rows.strike.notna().any() else named.strike,
    )
    if moved := int((dated.notna() & (rows.expiry != dated)).sum()):
        repairs["expiries"] = f"{moved} rows moved from a Saturday to the trading day before"
    if has_sides_swapped(rows):
        if not (records.header.types_assumed and is_placed.all()):
            raise InputError(
                f"In {records.file_name} the calls cost more at higher strikes and the puts less, "
                "so the types are swapped. Correct the file, or name the column that holds them "
                "with --set input.columns.type=HEADER."
            )
        rows = rows.assign(type=rows.type.map({"call": "put", "put": "call"}))
        repairs["sides"] = "calls and puts told apart by their prices"
    return rows, repairs


def _to_tick(prices: Column) -> Column:
    """Undo single precision, in which Bloomberg gives 14.9 as 14.8999996185303."""
    rounded = prices.round(3)
    return rounded.where((rounded - prices).abs() < 1e-7 * prices, prices)


def _is_unreadable(rows: pd.DataFrame, cells: pd.DataFrame) -> "pd.Series[bool]":
    """Flag rows that lack a term or have words for a price. A blank price is readable."""
    bid, ask = (~are_missing(cells[side].where(rows[side].isna())) for side in ("bid", "ask"))
    return rows.expiry.isna() | rows.type.isna() | ~(rows.strike > 0) | bid | ask


def _check_readable(rows: pd.DataFrame, records: Records) -> None:
    """Refuse a column that no row can be read from, which is a fault of the layout."""
    for field in ("expiry", "type", "strike", "bid", "ask"):
        if rows[field].notna().any():
            continue
        given = records.cells[field][~are_missing(records.cells[field])]
        if given.empty and (titles := records.header.titles(field)):
            raise InputError(f"The column {titles[0]} of {records.file_name} is empty. Fill it in.")
        if given.empty and field == "expiry":
            raise no_expiry(records)
        if given.empty and field == "type":
            raise InputError(
                f"{missing_column([field], records.header.row, records.file_name)} If the file is "
                "of one type, put calls or puts in its name."
            )
        if given.empty:
            raise missing_column([field], records.header.row, records.file_name)
        remedy = {
            "expiry": "Write dates as 2026-09-18, or set input.date_order",
            "type": "Write call and put, or C and P, or give the file's own words with "
            "--set input.call_words=WORD --set input.put_words=WORD",
        }.get(field, "Write plain numbers, or set input.decimal")
        raise InputError(
            f"No {field} in {records.file_name} can be read: {records.row_word} "
            f"{rows.line[given.index[0]]} has '{text_of(given.iloc[0])[:40]}'. {remedy}; or name "
            f"another column with --set input.columns.{field}=HEADER."
        )
