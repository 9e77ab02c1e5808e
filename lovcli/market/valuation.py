"""Settle what a chain is valued on: the moment, the spot and the dividends."""

import datetime as dt
from dataclasses import dataclass

import pandas as pd

from lovcli.errors import InputError
from lovcli.market import roots
from lovcli.market.calendar import AFTER_THE_CLOSE, DAY, FRIDAY, Exchange
from lovcli.market.chain import CashDividend, ChainFacts
from lovcli.market.cleaning import kept
from lovcli.market.schedules import NEW_YORK
from lovcli.market.settings import Dividend, MarketSettings
from lovcli.market.spot import settle_spot
from lovcli.market.tables.cells import Column, distinct
from lovcli.market.vendors.timing import Timing

_LEAST_ADJUSTED = 0.125
"""Dollars a share. US options are adjusted only for $12.50 a contract or more."""


@dataclass(frozen=True)
class QuoteMoment:
    date: dt.date
    time: dt.time | None
    exchange: Exchange
    source: str
    warnings: list[str]


def quote_moment(timing: Timing, market: MarketSettings, file_name: str) -> QuoteMoment:
    """The latest time in the file, unless the user gives another. Never today's date."""
    stamp, exchange, given = (
        max(distinct(timing.stamps), default=None),
        timing.exchange,
        market.date,
    )
    source, warnings = f"from the file's {timing.source}", list(timing.warnings)
    if given and (stamp is None or given not in (stamp.date(), exchange.market_moment(stamp)[0])):
        if stamp is not None:
            warnings.append(f"Valued on {given} as asked; the file suggests {stamp.date()}.")
        stamp, source = dt.datetime.combine(given, dt.time.min), "as given"
    if stamp is None:
        raise InputError(f"{file_name} has no quote date that can be read. Pass --date YYYY-MM-DD.")
    if market.time is not None:
        stamp = dt.datetime.combine(given or stamp.date(), market.time)
        source += ", at the time given"
    day, time = exchange.market_moment(stamp)
    if day != stamp.date():
        when = f"{stamp:%A %Y-%m-%d %H:%M}".removesuffix(" 00:00")
        may_be_elsewhere = market.calendar == "auto" and stamp.weekday() <= FRIDAY
        remedy = f" If it is not {exchange.name}, name it with --set market.calendar=CODE."
        warnings.append(
            f"The market was shut on {when}: valued at the close of "
            f"{day}.{remedy * may_be_elsewhere}"
        )
    if timing.source == "last trades" and given is None:
        warnings.append(
            f"The file has no quote date: valued on {day}, the day of its latest trades. "
            "Pass --date if that is wrong."
        )
    return QuoteMoment(day, time, exchange, source, warnings)


def chain_facts(
    rows: pd.DataFrame,
    spots: Column,
    symbol: str | None,
    moment: QuoteMoment,
    market: MarketSettings,
) -> ChainFacts:
    """`spots` are the file's, for the rows that have one."""
    live = kept(rows)
    facts = ChainFacts(
        symbol=symbol or roots.UNNAMED,
        quote_date=moment.date,
        quote_time=moment.time,
        spot=1.0,
        spot_source="parity",
        rate=market.rate,
        dividend_yield=market.dividend_yield,
        exercise=live.exercise.mode().iloc[0],
        dividends=_dividends(market, moment),
        rates=market.rates,
        earnings=tuple(sorted(set(market.earnings), key=lambda e: (e.date, not e.before_open))),
        closed_day_weight=market.closed_day_weight,
        calendar=moment.exchange.name,
    )
    spot, source = settle_spot(live, spots, market.spot, facts)
    return facts.model_copy(update={"spot": spot, "spot_source": source})


def _dividends(market: MarketSettings, moment: QuoteMoment) -> tuple[CashDividend, ...]:
    """Those still to come. The stock opens ex, so it drops just after the close before."""

    def drop(ex_date: dt.date) -> float:
        day_before = moment.exchange.last_trading_day(ex_date - DAY)
        years = moment.exchange.years_between(moment.date, moment.time, day_before)
        return max(years, 0) + AFTER_THE_CLOSE

    return tuple(
        CashDividend(ex_date=cash.ex_date, amount=cash.amount, t=drop(cash.ex_date))
        for cash in sorted(market.dividends, key=lambda cash: cash.ex_date)
        if cash.ex_date > moment.date and not _lowers_strikes(cash, moment)
    )


def special_dividends(market: MarketSettings, moment: QuoteMoment) -> list[str]:
    """A warning for each dividend that `chain_facts` leaves out, though it is still to come."""
    return [
        f"The dividend of {cash.amount:g} on {cash.ex_date} is special, so listed strikes will be "
        "lowered by it, and it is left out. Every contract is priced as adjusted for it in the "
        "same way. If strikes stay as they are, do not mark it as special."
        for cash in market.dividends
        if cash.ex_date > moment.date and _lowers_strikes(cash, moment)
    ]


def _lowers_strikes(cash: Dividend, moment: QuoteMoment) -> bool:
    """The stock and the strike then fall together, and the option is as if nothing were paid."""
    return cash.special and (moment.exchange.name != NEW_YORK or cash.amount >= _LEAST_ADJUSTED)
