"""Settle what a chain is valued on: the moment, the spot, the exercise style and the dividends."""

import datetime as dt
import math
from dataclasses import dataclass

import pandas as pd

from lovcli.errors import InputError
from lovcli.market import calendar, roots
from lovcli.market.chain import CashDividend, ChainFacts, Exercise, SpotSource
from lovcli.market.cleaning import kept
from lovcli.market.parity import first_forward
from lovcli.market.settings import MarketSettings
from lovcli.market.tables.cells import Cell, Column, distinct, map_cells, parse_flag, word_of
from lovcli.market.vendors.timing import Timing

FARTHEST_SPOT = 2.0
"""A spot that is this many times the first forward, or as far below it, is a mistake. A borrow cost
widens the gap with time, so the factor grows by as much again each year."""


@dataclass(frozen=True)
class QuoteMoment:
    date: dt.date
    time: dt.time | None
    source: str
    warnings: list[str]


def quote_moment(timing: Timing, given: dt.date | None, file_name: str) -> QuoteMoment:
    """The latest time in the file, unless the user gives another day. Never today's date."""
    stamp = max(distinct(timing.stamps), default=None)
    source, warnings = f"from the file's {timing.source}", []
    if given and (stamp is None or given not in (stamp.date(), calendar.market_moment(stamp)[0])):
        if stamp is not None:
            warnings.append(f"Valued on {given} as asked; the file suggests {stamp.date()}.")
        stamp, source = dt.datetime.combine(given, dt.time.min), "as given"
    if stamp is None:
        raise InputError(f"{file_name} has no quote date that can be read. Pass --date YYYY-MM-DD.")
    day, time = calendar.market_moment(stamp)
    if day != stamp.date():
        when = f"{stamp:%A %Y-%m-%d %H:%M}".removesuffix(" 00:00")
        warnings.append(f"The market was shut on {when}: valued at the close of {day}.")
    if timing.source == "last trades" and given is None:
        warnings.append(
            f"The file has no quote date: valued on {day}, the day of its latest trades. "
            "Pass --date if that is wrong."
        )
    return QuoteMoment(day, time, source, warnings)


def with_terms(
    rows: pd.DataFrame,
    cells: pd.DataFrame,
    symbols: Column,
    symbol: str | None,
    moment: QuoteMoment,
) -> pd.DataFrame:
    """Give every row its `root`, and `t`, the years until its payoff is fixed."""
    root = rows.root.fillna(symbols).fillna(roots.plain(symbol or roots.UNNAMED))
    by_root = map_cells(root, lambda name: roots.settles_at_open(name, symbol or name))
    flagged = map_cells(cells.am_settled, parse_flag)
    # Some vendors flag the whole index, though its weekly and PM roots settle at the close.
    may_be_am = flagged.where(flagged.notna() & ~root.isin(roots.PM_SETTLED), by_root).astype(bool)
    is_am = may_be_am & map_cells(rows.expiry, calendar.is_monthly, null=False).astype(bool)

    def years(settles: dt.time) -> Column:
        return map_cells(
            rows.expiry, lambda day: calendar.years_between(moment.date, moment.time, day, settles)
        ).astype(float)

    return rows.assign(root=root, t=years(calendar.CLOSE).mask(is_am, years(calendar.OPEN)))


def chain_facts(
    rows: pd.DataFrame,
    spots: Column,
    styles: Column,
    symbol: str | None,
    moment: QuoteMoment,
    market: MarketSettings,
) -> ChainFacts:
    live = kept(rows)
    dividends = _dividends(market, moment, live)
    spot, spot_source = _spot(live, spots[live.index].dropna(), dividends, market)
    return ChainFacts(
        symbol=symbol or roots.UNNAMED,
        quote_date=moment.date,
        quote_time=moment.time,
        spot=spot,
        spot_source=spot_source,
        rate=market.rate,
        dividend_yield=market.dividend_yield,
        exercise=_exercise(market, symbol, styles[live.index]),
        dividends=dividends,
        rates=market.rates,
        earnings=tuple(
            sorted(set(market.earnings), key=lambda day: (day.date, not day.before_open))
        ),
        closed_day_weight=market.closed_day_weight,
    )


def _dividends(
    market: MarketSettings, moment: QuoteMoment, live: pd.DataFrame
) -> tuple[CashDividend, ...]:
    """Those still to come. An expiry on the ex-date, even in the morning, sees the lower price."""
    first_settlement = live.groupby("expiry").t.min()
    return tuple(
        CashDividend(
            ex_date=cash.ex_date,
            amount=cash.amount,
            t=min(
                calendar.years_between(moment.date, moment.time, cash.ex_date),
                first_settlement.get(cash.ex_date, math.inf),
            ),
        )
        for cash in sorted(market.dividends, key=lambda cash: cash.ex_date)
        if cash.ex_date > moment.date
    )


def _spot(
    live: pd.DataFrame, spots: Column, dividends: tuple[CashDividend, ...], market: MarketSettings
) -> tuple[float, SpotSource]:
    implied = _parity_spot(live, dividends, market)
    if market.spot is None and spots.empty:
        if implied is None:
            raise InputError(
                "The file gives no spot, and no call and put of one strike to imply it from. "
                "Pass --spot."
            )
        return implied, "parity"
    spot = market.spot or float(spots.median())
    farthest = FARTHEST_SPOT * (1 + live.t.min())
    if implied is not None and not 1 / farthest < spot / implied < farthest:
        raise InputError(
            f"The spot is {spot:g}, but the calls and puts imply about {implied:.4g}. Correct it "
            "with --spot or, if the strikes are in other units, --set input.strike_scale=N."
        )
    return spot, "file" if market.spot is None else "flag"


def _parity_spot(
    live: pd.DataFrame, dividends: tuple[CashDividend, ...], market: MarketSettings
) -> float | None:
    """The first forward, brought back to today with whatever carry is given."""
    first = first_forward(live)
    if first is None or first[1] <= 0:
        return None
    t, forward = first
    drift = (market.rate or 0) - (market.dividend_yield or 0)
    return forward * math.exp(-drift * t) + sum(cash.amount for cash in dividends if cash.t <= t)


def _exercise(market: MarketSettings, symbol: str | None, styles: Column) -> Exercise:
    if market.exercise != "auto":
        return market.exercise
    stated = set(distinct(map_cells(styles, _parse_style)))
    if len(stated) == 1:
        return "european" if stated == {"european"} else "american"
    return "european" if roots.family(symbol or "") in roots.EUROPEAN else "american"


def _parse_style(cell: Cell) -> Exercise | None:
    styles: list[Exercise] = ["american", "european"]
    word = word_of(cell)
    return next((style for style in styles if word and style.startswith(word)), None)
