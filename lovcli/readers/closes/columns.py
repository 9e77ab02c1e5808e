"""Find a history's columns, by their headers or else by what they hold, and parse them."""

import datetime as dt
import math
import re
from itertools import permutations

import numpy as np
import pandas as pd

from lovcli.errors import InputError
from lovcli.market import roots
from lovcli.market.calendar import Exchange
from lovcli.market.chain import ChainFacts
from lovcli.market.dates import Order, could_be_date, parse_date, parse_stamp
from lovcli.market.settings import InputSettings
from lovcli.readers.tables.cells import Cell, Column, are_missing, distinct, map_cells, text_of
from lovcli.readers.tables.columns import Columns, read_columns
from lovcli.readers.tables.headers import header_word, listed, match_headers, meanings
from lovcli.readers.tables.numbers import Mark, parse_number, parse_numbers
from lovcli.readers.tables.source import Source, row_word

_MOST = 0.9  # of the rows: the rest may be holidays, more headers or bad ticks
_SAMPLE = 200
# A median daily move in log-price. A volume's is about 0.25, and that of a stock at 200% vol 0.085.
_LARGEST_USUAL_MOVE = 0.1
_MOST_PRICES = 5  # open, high, low, close and adjusted close
_ROUNDING = 1e-3  # in log-price

_SYNONYMS = {
    "date": "date tradedate pricedate asofdate datetime timestamp day datum time "
    "effectivedate observationdate t unnamed0",
    "adjusted": "adjclose adjustedclose closeadj closeadjusted adjcloseprice adjustedcloseprice",
    "close": "close closelast closeprice closingprice pxlast lastprice last schlusskurs cloture "
    "price value c",
    "symbol": "symbol ticker underlying",
}
_HEADERS = {field: words.split() for field, words in _SYNONYMS.items()}
# These do not make a table a history, so they have no say in where its header or its records are.
_BESIDE = {
    "split": ["stocksplits", "splitratio", "splitcoefficient", "splitfactor", "splits", "split"],
    "dividend": ["dividends", "dividend", "exdividend", "dividendamount", "divcash"],
    "low": ["low", "lowprice", "pxlow", "l"],
    "high": ["high", "highprice", "pxhigh", "h"],
    "open": ["open", "openprice", "pxopen", "o"],
    "volume": ["volume", "v"],
}
PRICES = ("close", "adjusted")


def date_column(cells: pd.DataFrame) -> dict[str, str]:
    """The first that holds dates, as `date`."""
    for name, column in cells.head(_SAMPLE).items():
        if sum(map(could_be_date, distinct(column))) > _MOST * len(column):
            return {"date": str(name)}
    return {}


def price_columns(numbers: pd.DataFrame) -> dict[str, str]:
    """The fields that these columns, oldest row first, plainly are. Empty if there is doubt."""
    logs = pd.DataFrame(np.log(numbers.where(numbers > 0))).dropna(how="all")
    usual = logs.diff().abs()
    is_price = (logs.notna().mean() > _MOST) & (usual.median() < _LARGEST_USUAL_MOVE)
    # Neither a constant nor the row's number, which only ever goes one way.
    is_price &= (logs.diff().max() > 0) & (logs.diff().min() < 0)
    logs = logs.loc[:, is_price].dropna()
    names = [str(name) for name in logs]
    if not 0 < len(names) <= _MOST_PRICES or logs.empty:
        return {}
    if len(names) == 1:
        return {"close": names[0]}
    found = _bar(logs) if len(names) > 2 else _raw_of_two(logs)
    rest = [name for name in names if name not in found.values()]
    if not found or not all(_move_alike(logs[name], logs[found["close"]]) for name in rest):
        return {}
    return found | ({"adjusted": rest[0]} if rest else {})


def _bar(logs: pd.DataFrame) -> dict[str, str]:
    """The low and the high enclose the open and the close, and a day opens near the last close."""
    gaps = {}
    for low, high, open, close in permutations(map(str, logs), 4):
        inside = logs[[open, close]].ge(logs[low], axis=0) & logs[[open, close]].le(
            logs[high], axis=0
        )
        if inside.all(axis=1).mean() > _MOST and not _move_alike(logs[open], logs[close]):
            gaps[low, high, open, close] = (logs[open] - logs[close].shift()).abs().median()
    if not gaps:
        return {}
    return dict(zip(("low", "high", "open", "close"), min(gaps, key=gaps.__getitem__), strict=True))


def _raw_of_two(logs: pd.DataFrame) -> dict[str, str]:
    """Splits and dividends make the raw close the higher one, and a reverse split the rougher."""
    largest = logs.diff().abs().max()
    has_split = largest.max() - largest.min() > 2 * _LARGEST_USUAL_MOVE
    return {"close": str((largest if has_split else logs.mean()).idxmax())}


def _move_alike(one: "pd.Series[float]", other: "pd.Series[float]") -> bool:
    return bool(((one - other).diff().abs() < _ROUNDING).mean() > _MOST)


class NoClosesError(InputError):
    """The file holds the closes of other symbols only."""


def names_symbols(path: Source, input: InputSettings) -> bool:
    return "symbol" in _read(path, input.for_another_file()).cells


def read_prices(
    path: Source, input: InputSettings, facts: ChainFacts
) -> tuple[pd.DataFrame, dict[str, str], list[str]]:
    """A row a day in order, indexed by line; the header of each field; and any warnings.

    It has `date`, one or both of `PRICES`, and any of `split`, `dividend`, `low` and `high`.
    """
    columns = _read(path, input)
    rows = _of_symbol(columns.cells, facts.symbol, path)
    names = _names(rows, columns, input, facts.symbol, path)
    cells = pd.DataFrame({field: rows[name] for field, name in names.items()})
    prices = [field for field in PRICES if field in cells]
    order = columns.date_order(distinct(cells["date"]), input)
    mark = columns.decimal_mark(distinct(*(cells[field] for field in prices)), input)
    numbers = [field for field in (*PRICES, "low", "high") if field in cells]
    table = pd.DataFrame({field: parse_numbers(cells[field], mark) for field in numbers})
    table["date"] = map_cells(cells["date"], lambda cell: _day_of(cell, order, facts.exchange))

    is_words = table["date"].isna() & table[prices].isna().all(axis=1)
    is_blank = ~is_words & cells[prices].apply(are_missing).all(axis=1)
    used, unit = table[~is_words & ~is_blank], row_word(path).capitalize()
    used = used.assign(**{field: used[field].where(used[field] > 0) for field in numbers})
    for line in used.index[used["date"].isna() | used[prices].isna().all(axis=1)][:1]:
        raise InputError(
            f"{unit} {line} of {path.name} has the date '{text_of(cells['date'][line])[:40]}' and "
            f"the close '{text_of(cells[prices[0]][line])[:40]}'. Write a date and a positive "
            "price."
        )
    if "split" in cells:
        used["split"] = _split_ratios(cells["split"][used.index], mark, path)
    if "dividend" in cells:
        used["dividend"] = parse_numbers(cells["dividend"][used.index], mark)
    used = used.drop_duplicates(["date", *prices]).sort_values("date")
    for line in used.index[used["date"].duplicated()][:1]:
        raise InputError(
            f"{unit} {line} of {path.name} gives a second close for {used['date'][line]}. Keep one "
            "row a day."
        )
    # Some files list every weekday, and leave a holiday's close blank.
    days = table["date"][is_blank].dropna()
    blank = days.index[[facts.exchange.is_open(day) for day in days]]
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


def _read(path: Source, input: InputSettings) -> Columns:
    return read_columns(path, input, _HEADERS, required=[], by_gist=True)


def _names(
    cells: pd.DataFrame, columns: Columns, input: InputSettings, symbol: str, path: Source
) -> dict[str, str]:
    """The column of each field that the file has."""
    names = {field: field for field in ("date", *PRICES) if field in cells}
    others = [str(name) for name in cells if name not in _HEADERS]
    words, meant = [*map(header_word, others)], [*map(meanings, others)]
    beside = {field: others[at[0]] for field, at in match_headers(words, _BESIDE, meant).items()}
    others = [name for name in others if name not in beside.values()]
    if "date" not in names:
        names |= date_column(cells[others])
    if "date" in names and not set(PRICES) & set(names):
        others = [name for name in others if name != names["date"]]
        own = [name for name in others if roots.is_same(name, symbol)]
        held = cells[own or [*others, *(beside[f] for f in ("open", "low", "high") if f in beside)]]
        mark = columns.decimal_mark(distinct(*(column for _, column in held.items())), input)
        order = columns.date_order(distinct(cells[names["date"]]), input)
        days = map_cells(cells[names["date"]], lambda cell: parse_date(cell, order)).dropna()
        numbers = pd.DataFrame({name: parse_numbers(held[name], mark) for name in held}, held.index)
        found = price_columns(numbers.loc[days.sort_values().index])
        names |= found if found.get("close") in others else {}
    has_header = "date" in names and not could_be_date(columns.headers[names["date"]])
    if not (has_header and set(PRICES) & set(names)):
        raise InputError(
            f"{path.name} has no columns that are plainly a date and a close, among "
            f"{listed(columns.headers.values()) or 'none'}. Give it the header date,close."
        )
    return names | {
        field: beside[field] for field in ("split", "dividend", "low", "high") if field in beside
    }


def _split_ratios(cells: Column, mark: Mark, path: Source) -> Column:
    """1 on a day without a split, which files write as 0, 1 or nothing."""

    def ratio(cell: Cell) -> float:
        sides = re.split(r"\s*(?::|/|-?for-?)\s*", cell) if isinstance(cell, str) else [cell]
        new, *old = (parse_number(side, mark) for side in sides)
        return (new or 1.0) / math.prod(old) if all(old) and len(old) < 2 else math.nan

    is_blank = are_missing(cells)
    ratios = map_cells(cells, ratio).astype(float).mask(is_blank, 1.0)
    for line in ratios.index[~(ratios > 0)][:1]:
        raise InputError(
            f"{row_word(path).capitalize()} {line} of {path.name} has the split "
            f"'{text_of(cells[line])[:40]}'. Write the new shares for an old one, as 4 or 4:1."
        )
    return ratios * (np.nan if is_blank.all() else 1.0)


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
