"""When each row was quoted, and which day the user means."""

import datetime as dt
import re
from dataclasses import dataclass, replace

import pandas as pd

from lovcli.errors import InputError
from lovcli.market.calendar import DAY, Exchange
from lovcli.market.dates import (
    USUAL_ORDERS,
    DateOrder,
    Order,
    choose_date_order,
    parse_date,
    parse_stamp,
)
from lovcli.readers.tables.cells import (
    Cell,
    Column,
    are_missing,
    day_numbers,
    distinct,
    is_missing,
    map_cells,
    word_of,
)
from lovcli.readers.tables.headers import listed
from lovcli.readers.vendors.header import VAGUE_STAMPS, parse_time_of_day
from lovcli.readers.vendors.names import DAYS_FROM_NAME, named_contracts, row_symbols
from lovcli.readers.vendors.records import Records
from lovcli.readers.vendors.titles import title_dates, title_quote_date

DAYS_LISTED_AFTER_EXPIRY = 7
SHARE_DAMAGED = 0.02
"""A few rows that make no sense are damage, and say nothing of the order of dates."""

DATASHOP_SNAPSHOT = dt.time(15, 45)
_CONTRACT_FIELDS = ["symbol", "contract", "expiry", "type", "side", "strike"]
_QUOTE_DAY = re.compile(r"(quote|valuation|data|pricing|business)date$|asof|snapshot")
_DELAY = dt.timedelta(minutes=30)
"""Free quotes are a quarter of an hour old when they are saved."""
SHARE_TRADED_THAT_DAY = 0.1
"""The last trades date a file only if so many of its traded contracts last traded on one day."""


def chain_date_order(
    records: Records, setting: DateOrder, title: str | None, wanted: dt.date | None
) -> Order | None:
    """Return the order of the dates, or None if it does not matter. `title` dates the quotes."""
    cells = records.cells
    quote_dates = distinct(cells.quote_date)
    written = distinct(cells.expiry) + quote_dates
    if title is not None and wanted is None:
        written += [title, *title_dates(records.notes)]
        cells = cells.assign(quote_date=title)
    elif are_missing(cells.quote_date).all():
        written += distinct(cells.last_trade)
    return choose_date_order(
        written,
        setting,
        lambda order: _is_coherent(cells, order),
        lambda order: _suits_flag(quote_dates, order, wanted),
    )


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


def _suits_flag(quote_dates: list[Cell], order: Order, wanted: dt.date | None) -> bool:
    """Whether the order is possible: it is not if only the other finds the day that is wanted."""
    finding = [
        candidate
        for candidate in USUAL_ORDERS
        if wanted and any(parse_date(cell, candidate) == wanted for cell in quote_dates)
    ]
    return not finding or order in finding


@dataclass(frozen=True)
class Timing:
    stamps: Column
    """The exchange's time of each row; null where the file gives none."""
    source: str
    order: Order
    order_matters: bool
    exchange: Exchange
    warnings: tuple[str, ...] = ()

    @property
    def days(self) -> Column:
        return map_cells(self.stamps, lambda stamp: self.exchange.market_moment(stamp)[0])


def read_timing(
    records: Records, setting: DateOrder, wanted: dt.date | None, exchange: Exchange
) -> Timing:
    """Date the rows by their own column, else by the title, else by their latest trades."""
    cells = records.cells
    has_column = not are_missing(cells.quote_date).all()
    is_vague = has_column and is_vaguely_dated(records)
    title = None if has_column and not is_vague else title_quote_date(records.notes)
    has_column = has_column and title is None
    chosen = chain_date_order(records, records.date_order or setting, title, wanted)
    order = chosen or "month_first"
    if has_column:
        stamps = _column_stamps(records, order, exchange)
        by_column = _as_snapshots(
            Timing(stamps, "column", order, chosen is not None, exchange), records
        )
        days = by_column.days
        if is_vague and days.nunique() == 1:  # no ground on which to refuse a row, or --date
            known = by_column.stamps.where(days.notna(), min(distinct(by_column.stamps)))
            return replace(by_column, stamps=known, source="time stamps")
        if _days_in_one_snapshot(records, days) < (2 if is_vague else 3):
            return by_column
    if title is not None:
        stamp, source = _title_stamp(title, chosen, wanted, exchange), "title"
    else:
        last_trades = cells.quote_date if has_column else cells.last_trade
        stamp, source = _latest_trading(last_trades, order, exchange), "last trades"
    stamps = pd.Series([stamp] * len(cells), index=cells.index, dtype=object)
    return Timing(stamps, source, order, chosen is not None, exchange)


def date_rows(timing: Timing, wanted: dt.date | None, file_name: str) -> "pd.Series[bool]":
    """Flag the rows of the wanted day, or of the only day, and those that have no date."""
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


def is_vaguely_dated(records: Records) -> bool:
    titles = records.header.titles("quote_date")
    return any(word_of(title.rpartition(".")[2]) in VAGUE_STAMPS for title in titles)


def _column_stamps(records: Records, order: Order, exchange: Exchange) -> Column:
    cells = records.cells
    stamps = map_cells(cells.quote_date, lambda cell: parse_stamp(cell, order))
    times = map_cells(cells.quote_time, parse_time_of_day)
    if any(title.endswith("1545") for title in records.header.titles("bid")):
        times = times.where(times.notna(), DATASHOP_SNAPSHOT)
    if times.notna().any():
        joined = [_at_time(stamp, time) for stamp, time in zip(stamps, times, strict=True)]
        stamps = pd.Series(joined, index=cells.index, dtype=object)
    if _is_in_utc(stamps, cells.last_trade, order, exchange):
        stamps = map_cells(stamps, lambda stamp: stamp.replace(tzinfo=dt.UTC))
    return map_cells(stamps, exchange.local_time)


def _is_in_utc(stamps: Column, last_trades: Column, order: Order, exchange: Exchange) -> bool:
    """Whether a time without a zone comes just after the latest trade only if read as UTC."""
    written = distinct(stamps)
    if len(written) != 1 or written[0].tzinfo or written[0].time() == dt.time.min:
        return False
    trades = [stamp for cell in distinct(last_trades) if (stamp := parse_stamp(cell, order))]
    latest = max(map(exchange.local_time, trades), default=None)
    if latest is None or latest.time() == dt.time.min:
        return False

    def on_screen(stamp: dt.datetime) -> dt.datetime:
        day, time = exchange.market_moment(exchange.local_time(stamp))
        return exchange.usual_hours(day)[1] if time is None else dt.datetime.combine(day, time)

    as_local, as_utc = (
        abs(on_screen(written[0].replace(tzinfo=zone)) - on_screen(latest))
        for zone in (None, dt.UTC)
    )
    return as_utc < _DELAY < as_local


def _as_snapshots(timing: Timing, records: Records) -> Timing:
    """Settle the stamps that say when each quote last changed, and not when the chain was taken.

    Some are blank, and some are of an earlier day than others of their expiry.
    """
    cells, stamps, days, warnings = records.cells, timing.stamps, timing.days, tuple[str, ...]()
    has_times = any(stamp.time() != dt.time.min for stamp in distinct(stamps))
    if has_times and _days_in_one_snapshot(records, days) > 1:
        chains = [row_symbols(cells), cells.part]
        latest = pd.to_datetime(stamps).groupby(chains, dropna=False).transform("max")
        stamps = map_cells(latest, lambda stamp: stamp.to_pydatetime())
        older = (days.notna() & (days != replace(timing, stamps=stamps).days)).sum()
        warnings = (f"{older} quotes last changed on an earlier day, and are taken to stand.",)
    timing = replace(timing, stamps=stamps, warnings=warnings)
    if timing.days.nunique() != 1:
        return timing
    is_blank = map_cells(cells.quote_date, lambda cell: is_missing(cell) or cell in (0, "0"), True)
    return replace(timing, stamps=stamps.mask(is_blank.astype(bool), min(distinct(stamps))))


def _at_time(stamp: dt.datetime | None, time: dt.time | None) -> dt.datetime | None:
    if stamp is None or time is None or stamp.time() != dt.time.min:
        return stamp
    return dt.datetime.combine(stamp.date(), time)


def _days_in_one_snapshot(records: Records, days: Column) -> int:
    """Count the days that one expiry's rows bear, or return 1 if each day is a chain of its own.

    A column such as `trade_date` may date each contract's last trade and not its quote. Daily
    chains repeat their contracts, unless their strikes move with the spot. Then the days have
    about as many quotes as each other, and do not all share one spot.
    """
    cells = records.cells
    if days.nunique() < 2 or cells.duplicated(_CONTRACT_FIELDS).any():
        return 1
    symbols, sizes = row_symbols(cells).fillna(""), days.value_counts()
    spots = cells.spot.groupby([symbols, days]).first().dropna().groupby(level=0).nunique()
    are_even = sizes.quantile(0.25, interpolation="lower") > sizes.max() / 2
    says_so = any(map(_QUOTE_DAY.match, map(word_of, records.header.titles("quote_date"))))
    if says_so or (are_even and spots.max() != 1):
        return 1
    return int(days.groupby([symbols, cells.part, cells.expiry], dropna=False).nunique().max())


def _title_stamp(
    title: str, order: Order | None, wanted: dt.date | None, exchange: Exchange
) -> dt.datetime | None:
    """Parse the title's date. If its order is open, take the reading that agrees with --date."""
    readings = [parse_stamp(title, candidate) for candidate in ([order] if order else USUAL_ORDERS)]
    stamps = [exchange.local_time(stamp) for stamp in readings if stamp]
    agreeing = [stamp for stamp in stamps if wanted and abs(stamp.date() - wanted) < 5 * DAY]
    return next(iter(agreeing + stamps), None)


def _latest_trading(last_trades: Column, order: Order, exchange: Exchange) -> dt.datetime | None:
    stamps = map_cells(last_trades, lambda cell: parse_stamp(cell, order)).dropna()
    days = map_cells(stamps, lambda stamp: exchange.local_time(stamp).date())
    if days.empty or (days == days.max()).mean() < SHARE_TRADED_THAT_DAY:
        return None
    return dt.datetime.combine(days.max(), dt.time.min)
