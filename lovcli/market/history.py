"""Read the underlying's daily closes, and say what is amiss with them."""

import datetime as dt
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lovcli.arrays import Floats
from lovcli.errors import InputError
from lovcli.market import roots
from lovcli.market.calendar import DAY, Exchange
from lovcli.market.chain import ChainFacts
from lovcli.market.settings import InputSettings
from lovcli.market.tables.cells import Cell, Column, are_missing, distinct, map_cells, text_of
from lovcli.market.tables.columns import read_columns
from lovcli.market.tables.dates import Order, parse_date, parse_stamp
from lovcli.market.tables.headers import listed
from lovcli.market.tables.numbers import parse_numbers
from lovcli.market.tables.source import Source, row_word

_SYNONYMS = {
    "date": "date tradedate pricedate asofdate datetime timestamp day datum time "
    "effectivedate observationdate t unnamed0",
    "adjusted": "adjclose adjustedclose closeadj closeadjusted adjcloseprice adjustedcloseprice",
    "close": "close closelast closeprice closingprice pxlast lastprice last schlusskurs cloture "
    "price value c",
    "symbol": "symbol ticker underlying",
}
_HEADERS = {field: words.split() for field, words in _SYNONYMS.items()}

TRADING_DAYS = 252
LEAST_CLOSES = 20  # a month: fewer would not even start the fast memory
# Exchanges shut for up to a week, as New York did in September 2001.
_LONGEST_CLOSURE = 6
# Old shares for a new one. A 2-for-3 reverse split is rarer than a real rise of a half.
_SPLITS = np.array([1 / n for n in (50, 40, 30, 25, 20, 15, 12, 10, 8, 7, 6, 5, 4, 3, 2)])
_SPLITS = np.hstack([_SPLITS, 1.5, 1 / _SPLITS[::-1]])
# In log-price: the stock also makes its own move on the day of a split.
_NEAR_A_SPLIT = 0.08
# A move from the last close to the spot beyond both of these is likelier another stock than news.
# The second keeps a very calm history from refusing an ordinary day.
_FAR_DEVIATIONS, _FAR_AT_LEAST = 5.0, 0.03


class NoClosesError(InputError):
    """The file holds the closes of other symbols only."""


@dataclass(frozen=True)
class History:
    """Closes up to the valuation date, oldest first."""

    closes: pd.DataFrame
    """`date`; `close`, as the file has it; `log_return` from the close before, NaN where a split
    or a gap hides it; and `traded`, the price on the day in today's shares."""
    understood: dict[str, str]
    warnings: tuple[str, ...]


def read_history(path: Source, input: InputSettings, facts: ChainFacts) -> History:
    """An adjusted close is preferred, since a dividend's drop is no sign of volatility."""
    table, warnings = _read_closes(path, input.for_another_file(), facts)
    last_day = facts.quote_date - dt.timedelta(days=facts.quote_time is not None)
    later, table = (table["date"] > last_day).sum(), table[table["date"] <= last_day]
    if len(table) < LEAST_CLOSES:
        raise InputError(
            f"{path.name} has {len(table)} closes up to {last_day}, and {LEAST_CLOSES} are needed. "
            "Give a history of daily closes that leads up to the chain's date."
        )
    dates, is_adjusted = table["date"].to_numpy("datetime64[D]"), "adjusted" in table
    weekdays = np.busday_count(dates[:-1], dates[1:])
    if np.median(weekdays) > 1:
        raise InputError(
            f"The closes in {path.name} are {np.median(weekdays):g} weekdays apart. Give daily "
            "ones."
        )

    close = table["adjusted" if is_adjusted else "close"].to_numpy()
    traded = table["close" if "close" in table else "adjusted"].to_numpy()
    returns, splits, gaps = np.diff(np.log(close)), _splits(traded), weekdays > _LONGEST_CLOSURE
    if not is_adjusted and (splits != 1).any():
        returns[splits != 1] = np.nan
        warnings.append(_about_splits(path, dates[1:], splits))
    if gaps.any():
        returns[gaps] = np.nan
        spans = [f"{dates[n]} to {dates[n + 1]}" for n in np.flatnonzero(gaps)]
        warnings.append(
            f"{path.name} has a gap from {listed(spans, most=3)}. The move across a gap is not "
            "used."
        )
    if not np.nanstd(returns) > 0:
        raise InputError(f"The closes in {path.name} never move. Check that they are prices.")
    closes = pd.DataFrame(
        {
            "date": table["date"].to_numpy(),
            "close": close,
            "log_return": np.append(np.nan, returns),
            "traded": traded / np.append(np.cumprod(splits[::-1])[::-1], 1.0),
        }
    )
    understood = {"column": "the adjusted close" if is_adjusted else "the close"}
    if later:
        understood["not used"] = f"{later:,} closes after {last_day}"
    return History(closes, understood, (*warnings, *_about_the_end(path, closes, facts)))


def names_symbols(path: Source, input: InputSettings) -> bool:
    return (
        "symbol"
        in read_columns(path, input.for_another_file(), _HEADERS, required=[], by_gist=True).cells
    )


def since_last_close(closes: pd.DataFrame, facts: ChainFacts) -> tuple[int, float | None]:
    """The weekdays from the last close to the chain, and the log-return to its spot.

    The return is None if it is too large to be the same stock's.
    """
    last = closes.iloc[-1]
    days = int(np.busday_count(last["date"], facts.quote_date))
    move = math.log(facts.spot / last["traded"])
    usual = np.nan_to_num(closes["log_return"].tail(TRADING_DAYS).std()) * math.sqrt(max(days, 1))
    return days, move if abs(move) <= max(_FAR_DEVIATIONS * usual, _FAR_AT_LEAST) else None


def _read_closes(
    path: Source, input: InputSettings, facts: ChainFacts
) -> tuple[pd.DataFrame, list[str]]:
    """`date` and the price columns that there are, a row a day in order; and any warning."""
    columns = read_columns(path, input, _HEADERS, required=[], by_gist=True)
    cells = _of_symbol(columns.cells, facts.symbol, path)
    prices = [field for field in ("adjusted", "close") if field in cells]
    # Yahoo's Python client saves the dates under the header Price, with more header rows below.
    dated = cells["date"] if "date" in cells else cells.iloc[:, 0] if cells.size else None
    if not prices or dated is None or dated.name in prices:
        raise InputError(
            f"{path.name} has no columns for a date and a close. Give it the header date,close."
        )
    order = columns.date_order(distinct(dated), input)
    mark = columns.decimal_mark(distinct(*(cells[field] for field in prices)), input)
    table = pd.DataFrame({field: parse_numbers(cells[field], mark) for field in prices})
    table["date"] = map_cells(dated, lambda cell: _day_of(cell, order, facts.exchange))

    is_words = table["date"].isna() & table[prices].isna().all(axis=1)
    is_blank = ~is_words & are_missing(cells[prices[0]])
    used, unit = table[~is_words & ~is_blank], row_word(path).capitalize()
    for line in used.index[used["date"].isna() | ~(used[prices[0]] > 0)][:1]:
        raise InputError(
            f"{unit} {line} of {path.name} has the date '{text_of(dated[line])[:40]}' and the "
            f"close '{text_of(cells[prices[0]][line])[:40]}'. Write a date and a positive price."
        )
    used = used.assign(
        **{prices[-1]: used[prices[-1]].where(used[prices[-1]] > 0, used[prices[0]])}
    )
    used = used.drop_duplicates().sort_values("date")
    for line in used.index[used["date"].duplicated()][:1]:
        raise InputError(
            f"{unit} {line} of {path.name} gives a second close for {used['date'][line]}. Keep one "
            "row a day."
        )
    skipped = sorted([*columns.skipped, *table.index[is_words | is_blank]])
    note = f"{unit}s of {path.name} that hold no close are not used: {listed(skipped, most=5)}."
    return used, [note] if skipped else []


def _day_of(cell: Cell, order: Order, exchange: Exchange) -> dt.date | None:
    """A bar stamped in UTC begins at the exchange's midnight, which in Asia is the day before."""
    stamp = parse_stamp(cell, order)
    is_utc = stamp is not None and stamp.utcoffset() == dt.timedelta()
    if stamp and is_utc and (local := exchange.local_time(stamp)).time() == dt.time.min:
        return local.date()
    return parse_date(cell, order)


def _of_symbol(cells: pd.DataFrame, symbol: str, path: Source) -> pd.DataFrame:
    if "symbol" not in cells or symbol == roots.UNNAMED:
        return cells
    names: Column = map_cells(cells["symbol"], text_of, null="")
    own = map_cells(names, lambda name: not name or roots.is_same(name, symbol)).astype(bool)
    if not own.any():
        raise NoClosesError(
            f"{path.name} holds closes of {listed(distinct(names))}, not {symbol}. Give --history "
            "the closes of the chain's underlying."
        )
    return cells[own]


def _splits(prices: Floats) -> Floats:
    """New shares for an old one on each day after the first; one where there was no split."""
    fall = -np.diff(np.log(prices))
    misses = np.abs(fall[:, None] - np.log(_SPLITS))
    return np.where(misses.min(axis=1) < _NEAR_A_SPLIT, _SPLITS[misses.argmin(axis=1)], 1.0)


def _about_splits(path: Source, dates: NDArray[np.datetime64], splits: Floats) -> str:
    found = [
        f"{date} ({f'{ratio:g} for 1' if ratio > 1 else f'1 for {1 / ratio:.0f}'})"
        for date, ratio in zip(dates[splits != 1], splits[splits != 1], strict=True)
    ]
    return (
        f"{path.name} seems to hold a split that was not adjusted, on {listed(found, most=5)}. "
        "That day's move is not used. If it was real, give the closes under the header adj_close."
    )


def _about_the_end(path: Source, closes: pd.DataFrame, facts: ChainFacts) -> Iterator[str]:
    (days, move), last = since_last_close(closes, facts), closes.iloc[-1]
    if facts.exchange.last_trading_day(facts.quote_date - DAY) > last["date"]:
        yield (
            f"{path.name} ends early, on {last['date']}, {days:,} weekdays before the chain. The "
            "memory fades over those days toward that of a typical one."
        )
    if move is None:
        yield (
            f"The last close in {path.name}, {last['traded']:.6g}, is far from the chain's spot, "
            f"{facts.spot:.6g}. Check that it is the same underlying. That move is not used."
        )
