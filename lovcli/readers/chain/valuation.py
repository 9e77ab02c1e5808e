"""Settle what a chain is valued on: the moment, the spot and the dividends."""

import datetime as dt
import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lovcli.errors import InputError
from lovcli.market import roots
from lovcli.market.calendar import AFTER_THE_CLOSE, DAY, FRIDAY, Exchange
from lovcli.market.chain import CashDividend, ChainFacts, SpotSource
from lovcli.market.parity import first_forward, forwards
from lovcli.market.settings import MarketSettings
from lovcli.readers.chain.cleaning import kept
from lovcli.readers.tables.cells import Column, distinct, word_of
from lovcli.readers.tables.nested import ABOVE
from lovcli.readers.vendors.contracts import Contracts
from lovcli.readers.vendors.records import Records
from lovcli.readers.vendors.timing import Timing

FARTHEST_SPOT = 2.0
"""A spot that is this many times the first forward, or as far below it, is a mistake. A borrow cost
widens the gap with time, so the factor grows by as much again each year."""
_SAME_PRICE = 5e-4
"""Prices that differ by less from expiry to expiry are one price, taken at several moments.
It is relative: a few minutes' move, and less than a week's carry at usual rates."""


def settle_spot(
    live: pd.DataFrame, spots: Column, given: float | None, facts: ChainFacts
) -> tuple[float, SpotSource]:
    implied, spots = _parity_spot(live, facts), spots[live.index].dropna()
    if given is None and spots.empty:
        if implied is None:
            raise InputError(
                "The file gives no spot, and no call and put of one strike to imply it from. "
                "Pass --spot."
            )
        return implied, "parity"
    spot = given or float(spots.median())
    farthest = FARTHEST_SPOT * (1 + live.t.min())
    if implied is not None and not 1 / farthest < spot / implied < farthest:
        raise InputError(
            f"The spot is {spot:g}, but the calls and puts imply about {implied:.4g}. Correct it "
            "with --spot or, if the strikes are in other units, --set input.strike_scale=N."
        )
    return spot, "file" if given is None else "flag"


def in_money_with_spots(
    rows: pd.DataFrame, contracts: Contracts, records: Records, given: float | None
) -> tuple[pd.DataFrame, Column, list[str]]:
    """Return the rows with prices in currency, the file's spots if they are such, and warnings."""
    live, spots, done = kept(rows), contracts.spots, []
    column = "".join(records.header.titles("spot")[:1]).removeprefix(ABOVE)
    if extrapolated := _spot_from_forwards(live, spots, contracts.in_units):
        has_parity = not contracts.in_units and first_forward(live) is not None
        spots = pd.Series(None if has_parity else extrapolated, spots.index, dtype=float)
        if given is None:
            done.append(
                f"The column {column} holds each expiry's forward, so the spot is implied and not "
                "read. Pass --spot if you know it."
            )
    elif contracts.in_units and live.t.nunique() == 1 and word_of(column) == "underlyingprice":
        spots = spots * float("nan")  # where prices are in coin, that is the expiry's future
    if contracts.in_units:
        stated = spots[live.index].dropna()
        level = given or (float(stated.median()) if len(stated) else None)
        rows = _in_currency(rows, level, records.file_name)
        done.append(f"Prices are in units of the underlying, and were multiplied by {level:g}.")
    return rows, spots, done


def _spot_from_forwards(live: pd.DataFrame, spots: Column, in_units: bool) -> float | None:
    """If the file's "spot" is each expiry's forward, extrapolate those back to today.

    Such a column moves with the forwards of parity. Failing those, it moves one way with time.
    """
    levels = spots[live.index].groupby(live.t).median().dropna().map(math.log)
    if len(levels) < 2 or np.ptp(levels) < _SAME_PRICE:
        return None
    implied = pd.Series({} if in_units else forwards(live), dtype=float)
    implied = implied[implied > 0].map(math.log)
    gaps = (levels - implied).dropna()
    if len(gaps) > 1:
        are_forwards = gaps.std() < 0.5 * implied[gaps.index].std()
    else:
        are_forwards = in_units or (
            len(levels) > 2 and abs(levels.corr(levels.index.to_series())) > 0.95
        )
    if not are_forwards:
        return None
    # Two expiries close together would turn noise into a steep line.
    later = min(levels.index.searchsorted(2 * levels.index[0]), len(levels) - 1)
    (near, far), (first, second) = levels.index[[0, later]], levels.iloc[[0, later]]
    return math.exp(first - near * (second - first) / (far - near))


def _in_currency(rows: pd.DataFrame, spot: float | None, file_name: str) -> pd.DataFrame:
    """Convert prices from units of the underlying. They are paid today, so the spot applies."""
    if spot is None:
        raise InputError(
            f"The prices in {file_name} are in units of the underlying, and it gives no spot at "
            "which to turn them into money. Pass --spot or, if they are money, "
            "--set input.price_unit=currency."
        )
    return rows.assign(bid=(rows.bid * spot).round(8), ask=(rows.ask * spot).round(8))


def _parity_spot(live: pd.DataFrame, facts: ChainFacts) -> float | None:
    """Bring the first forward back to today, with whatever carry is given."""
    first = first_forward(live)
    if first is None or first[1] <= 0:
        return None
    t, forward = first
    drift = (facts.zero_rate(t) or 0) - (facts.dividend_yield or 0)
    paid = sum(cash.amount for cash in facts.dividends if cash.t <= t)
    return forward * math.exp(-drift * t) + paid


@dataclass(frozen=True)
class QuoteMoment:
    date: dt.date
    time: dt.time | None
    exchange: Exchange
    source: str
    warnings: list[str]


def quote_moment(timing: Timing, market: MarketSettings, file_name: str) -> QuoteMoment:
    """Value the chain at the latest time in the file, unless the user gives another."""
    stamp = max(distinct(timing.stamps), default=None)
    exchange, given = timing.exchange, market.date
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
        finding = f"The market was shut on {when}: valued at the close of {day}."
        warnings.append(finding + remedy if may_be_elsewhere else finding)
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
    """Collect what the chain is valued on. `spots` are the file's, for the rows that have one."""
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
    """Time the dividends still to come. The stock opens ex, so it drops after the close before."""

    def drop(ex_date: dt.date) -> float:
        day_before = moment.exchange.last_trading_day(ex_date - DAY)
        years = moment.exchange.years_between(moment.date, moment.time, day_before)
        return max(years, 0) + AFTER_THE_CLOSE

    return tuple(
        CashDividend(ex_date=cash.ex_date, amount=cash.amount, t=drop(cash.ex_date))
        for cash in sorted(market.dividends, key=lambda cash: cash.ex_date)
        if cash.ex_date > moment.date and not cash.lowers_strikes(moment.exchange.name)
    )


def special_dividends(market: MarketSettings, moment: QuoteMoment) -> list[str]:
    """Warn of each coming dividend that `chain_facts` leaves out."""
    return [
        f"The dividend of {cash.amount:g} on {cash.ex_date} is special, so listed strikes will be "
        "lowered by it, and it is left out. Every contract is priced as adjusted for it in the "
        "same way. If strikes stay as they are, do not mark it as special."
        for cash in market.dividends
        if cash.ex_date > moment.date and cash.lowers_strikes(moment.exchange.name)
    ]
