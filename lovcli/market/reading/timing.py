"""When each row was quoted, and which day the user means."""

import datetime as dt
from dataclasses import dataclass

import pandas as pd

from lovcli.errors import InputError
from lovcli.market.clock import DAY, market_moment, new_york_time
from lovcli.market.files.cells import Column, are_missing, distinct, map_cells
from lovcli.market.files.dates import (
    USUAL_ORDERS,
    Order,
    choose_date_order,
    day_numbers,
    parse_date,
    parse_stamp,
    parse_time,
)
from lovcli.market.files.headers import listed
from lovcli.market.reading.names import DAYS_FROM_NAME, named_contracts
from lovcli.market.reading.records import Records
from lovcli.market.reading.titles import title_dates, title_quote_date
from lovcli.market.settings import DateOrder

DATASHOP_SNAPSHOT = dt.time(15, 45)
DAYS_LISTED_AFTER_EXPIRY = 7
SHARE_DAMAGED = 0.02
"""A few rows that make no sense are damage, and say nothing of the order of dates."""
SHARE_TRADED_THAT_DAY = 0.1
"""The last trades date a file only if so many of its traded contracts last traded on one day."""


@dataclass(frozen=True)
class Timing:
    stamps: Column
    """New York time of each row; null where the file gives none."""
    source: str
    order: Order
    order_matters: bool

    @property
    def days(self) -> Column:
        return map_cells(self.stamps, lambda stamp: market_moment(stamp)[0])


def read_timing(records: Records, setting: DateOrder, wanted: dt.date | None) -> Timing:
    """Date the rows by their own column, else by the title, else by their latest trades."""
    cells = records.cells
    has_column = not are_missing(cells.quote_date).all()
    title = None if has_column else title_quote_date(records.notes)
    chosen = _date_order(records, setting, title if wanted is None else None)
    order = chosen or "month_first"
    if has_column:
        return Timing(_column_stamps(records, order), "column", order, chosen is not None)
    if title is not None:
        stamp, source = _title_stamp(title, chosen, wanted), "title"
    else:
        stamp, source = _latest_trading(cells.last_trade, order), "last trades"
    stamps = pd.Series([stamp] * len(cells), index=cells.index, dtype=object)
    return Timing(stamps, source, order, chosen is not None)


def date_rows(timing: Timing, wanted: dt.date | None, file_name: str) -> "pd.Series[bool]":
    """The rows of the wanted day or of the only one, and those that have no date."""
    days = timing.days
    held = sorted(distinct(days))
    if wanted is None and len(held) > 1:
        raise InputError(
            f"{file_name} holds {len(held)} dates, from {held[0]} to {held[-1]}: {listed(held)}. "
            "Choose one with --date."
        )
    if wanted is None or timing.source != "column" or not held:
        return pd.Series(True, index=days.index)
    # The day as the file writes it comes first: a weekend's copy is not Friday's own rows.
    for rows in map_cells(timing.stamps, dt.datetime.date).isin([wanted]), days.isin([wanted]):
        if rows.any():
            return (rows & days.isin([days[rows].max()])) | days.isna()
    raise InputError(f"{file_name} holds quotes of {listed(held)}, not {wanted}. Correct --date.")


def _date_order(records: Records, setting: DateOrder, title: str | None) -> Order | None:
    cells = records.cells
    written = distinct(cells.expiry, cells.quote_date)
    if title is not None:
        written += [title, *title_dates(records.notes)]
        cells = cells.assign(quote_date=title)
    elif are_missing(cells.quote_date).all():
        written += distinct(cells.last_trade)
    return choose_date_order(written, setting, lambda order: _is_coherent(cells, order))


def _is_coherent(cells: pd.DataFrame, order: Order) -> bool:
    """Whether, read so, expiries agree with the contract names and do not precede the quotes."""
    expiry, quoted = (
        day_numbers(map_cells(cells[field], lambda cell: parse_date(cell, order)))
        for field in ("expiry", "quote_date")
    )
    named = day_numbers(named_contracts(cells).expiry)
    is_misnamed = (expiry - named).abs() > DAYS_FROM_NAME
    is_long_expired = quoted - expiry.fillna(named) > DAYS_LISTED_AFTER_EXPIRY
    return bool((is_misnamed | is_long_expired).mean() < SHARE_DAMAGED)


def _column_stamps(records: Records, order: Order) -> Column:
    cells = records.cells
    stamps = map_cells(cells.quote_date, lambda cell: parse_stamp(cell, order))
    times = map_cells(cells.quote_time, parse_time)
    if records.header.titles("bid")[0].endswith("1545"):
        times = times.where(times.notna(), DATASHOP_SNAPSHOT)
    if times.notna().any():
        joined = [_at_time(stamp, time) for stamp, time in zip(stamps, times, strict=True)]
        stamps = pd.Series(joined, index=cells.index, dtype=object)
    return map_cells(stamps, new_york_time)


def _at_time(stamp: dt.datetime | None, time: dt.time | None) -> dt.datetime | None:
    if stamp is None or time is None or stamp.time() != dt.time.min:
        return stamp
    return dt.datetime.combine(stamp.date(), time)


def _title_stamp(title: str, order: Order | None, wanted: dt.date | None) -> dt.datetime | None:
    """Where the order is open, the reading that agrees with --date."""
    readings = [parse_stamp(title, each) for each in ([order] if order else USUAL_ORDERS)]
    stamps = [new_york_time(stamp) for stamp in readings if stamp]
    agreeing = [stamp for stamp in stamps if wanted and abs(stamp.date() - wanted) < 5 * DAY]
    return next(iter(agreeing + stamps), None)


def _latest_trading(last_trades: Column, order: Order) -> dt.datetime | None:
    stamps = map_cells(last_trades, lambda cell: parse_stamp(cell, order)).dropna()
    days = map_cells(stamps, lambda stamp: new_york_time(stamp).date())
    if days.empty or (days == days.max()).mean() < SHARE_TRADED_THAT_DAY:
        return None
    return dt.datetime.combine(days.max(), dt.time.min)
