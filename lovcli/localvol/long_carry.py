"""The carry after the last expiry: what is given goes on, and what is implied only if sure.

A short chain's forwards show a yield to within their spreads, divided by a few weeks. Carried on
for years, that noise would move a long forward by several percent from one day to the next.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from lovcli.arrays import Floats
from lovcli.localvol.clock import ONE_DAY
from lovcli.localvol.fit.first_carry import NEAR_THE_MONEY, USUAL_RATE, given_carry
from lovcli.localvol.vanillas import Quotes, Vanillas
from lovcli.market.calendar import NEW_YORK
from lovcli.market.chain import ChainFacts
from lovcli.market.curves import Carry

WEEK = 7 * ONE_DAY
QUARTER = 13 * WEEK  # whole weeks, so that what recurs keeps its weekday

# A usual implied yield, or a rate's distance from the usual one, as a prior standard deviation.
_CARRY_STD = 0.02
# Of a forward, beside its spread: quotes are from different seconds, and exercise is modelled.
_LEAST_FORWARD_ERROR = 2e-4
# Half-spreads by which a forward is in doubt, in a chain that ends within a quarter. It is a call
# less a put, which makes two. An American one is read through early exercise and moves by about two
# a day, and a dividend is within the chain on some days and not on others: at fewer than ten, the
# long forwards of large payers jump by several percent overnight. A year's chain needs only one.
_DOUBT = {"european": 2.0, "american": 10.0}
_LEAST_DIVIDEND = 1e-3  # of the spot: rounding to cents parts two closes by less
_MOST_A_YEAR = 0.1  # of the spot: hardly any stock's regular dividends come to more
# Dividends go on in cash for this many years, or until they have taken this share of the spot, and
# then as a yield. Fixed amounts for ever could take the whole stock.
_CASH_YEARS, _CASH_SHARE = 5.0, 0.3
# With cash dividends log F is not linear in the yield, and each pass leaves a part of the error.
_FORWARD_PASSES = 20

Assumed = dict[str, float | None]


def price_errors(carry: Carry, quotes: Quotes) -> tuple[Floats, Floats]:
    """Return the expiries, and the half-spread near the money at each, over the spot."""
    options, half_spread = quotes.options, quotes.half_spread
    distance = np.abs(options.strike - carry.forward(options.t))
    near = (rows[distance[rows].argsort()[: 2 * NEAR_THE_MONEY]] for rows in options.by_expiry())
    errors = np.array([np.median(half_spread[rows]) for rows in near])
    return np.unique(options.t), errors / carry.spot


def usual_period(gap: float) -> float:
    """Return the usual time between payments or results that a gap between two stands for."""
    periods = np.array([WEEK, 30 * ONE_DAY, QUARTER, 2 * QUARTER, 4 * QUARTER])
    return float(periods[np.searchsorted(1.25 * periods[:-1], gap)])


def _lone_period(facts: ChainFacts, share_of_spot: float) -> float:
    """Return the years after which a lone dividend recurs. Outside the US most pay once a year."""
    if facts.calendar == NEW_YORK and abs(share_of_spot) < _MOST_A_YEAR / 4:
        return QUARTER
    return 4 * QUARTER if abs(share_of_spot) < _MOST_A_YEAR else np.inf


def _later_dividends(carry: Carry, facts: ChainFacts) -> tuple[Floats, Floats, float]:
    """Return the times and amounts of the dividends after those given, and the years between."""
    times, which = np.unique(carry.dividend_times, return_inverse=True)
    amounts, gaps = np.bincount(which, carry.dividends).astype(float), np.diff(times)
    if len(gaps) > 1 or gaps.sum() > QUARTER / 2:
        period = usual_period(np.median(gaps))
    elif len(times):  # two so close are a regular dividend and an extra one
        period = max(_lone_period(facts, amounts.min() / carry.spot), usual_period(times[0]))
    if not len(times) or np.isinf(period):
        return times[:0], amounts[:0], np.inf
    # An interim and a final dividend differ, and take turns. Otherwise the last goes on, unless it
    # is so large that it must be an extra one.
    count = 2 if period == 2 * QUARTER and len(times) > 1 else 1
    typical = np.quantile(amounts, 0.5, method="lower")
    usual = amounts[-count:] if count > 1 or amounts[-1] < 2 * typical else np.full(1, typical)
    cycles = np.arange(1, 2 + _CASH_YEARS // (count * period))
    later = np.add.outer(cycles * count * period, times[-count:]).ravel()
    paid = np.tile(usual, len(cycles))
    in_cash = (later < _CASH_YEARS) & (amounts.sum() + paid.cumsum() < _CASH_SHARE * carry.spot)
    in_cash[:count] = True
    return later[in_cash], paid[in_cash], period


def _trailing_yield(closes: pd.DataFrame | None) -> float:
    """Return the last year's yield, which shows where a history has adjusted and traded closes."""
    if closes is None:
        return 0.0
    dates = pd.to_datetime(closes["date"])
    steps = np.log(closes["close"] / closes["traded"]).ffill().diff()
    is_paid = (steps > _LEAST_DIVIDEND) & (dates > dates.iloc[-1] - pd.Timedelta(days=400))
    paid, days = steps[is_paid].to_numpy(), dates[is_paid].diff().dt.days.dropna()
    if len(paid) < 2:  # one payment shows no pace
        return 0.0
    # The median passes over a special dividend.
    return min(float(np.median(paid)) / usual_period(days.median() * ONE_DAY), _MOST_A_YEAR)


def _lasting(
    edges: Floats, accrued: Floats, error: float, doubt: float, facts: ChainFacts
) -> float:
    """Return the rate a year to carry on, of one that has `accrued` so much by each of `edges`.

    The part that most periods share goes on as it is. The rest came in a lump, as a dividend does,
    and a chain that is shorter than the time between dividends must not make them more frequent.
    A part x counts for nothing within the `doubt`, and beyond it with the weight

        (1 − doubt² / x²)·prior variance / (prior variance + error²).
    """

    def shrunk(amount: float, years: float) -> float:
        if abs(amount) <= doubt:
            return 0.0
        return (amount - doubt**2 / amount) / years / (1 + (error / years / _CARRY_STD) ** 2)

    rates, years = np.diff(accrued) / np.diff(edges), edges[-1] - edges[0]
    middle = np.sort(np.append(rates, 0.0))[[len(rates) // 2, (len(rates) + 1) // 2]]
    steady = shrunk(years * middle[np.abs(middle).argmin()], years)
    lump = accrued[-1] - accrued[0] - steady * years
    return float(steady + shrunk(lump, max(years, _lone_period(facts, lump))))


def given_for_ever(facts: ChainFacts) -> Carry:
    """Return the given carry, with the dividends going on as they do after any chain."""
    tomorrow = Vanillas(np.full(1, ONE_DAY), np.full(1, facts.spot), np.ones(1), np.zeros(1, bool))
    no_evidence = Quotes(tomorrow, np.zeros(1), np.full(1, facts.spot))
    return long_carry(given_carry(facts, no_evidence), facts, no_evidence, None)[0]


def through_forwards(carry: Carry, given: pd.DataFrame, after: float = 0.0) -> Carry:
    """Return the carry that is unchanged up to `after`, and has the given discounts and forwards.

    `given` has the columns `t`, `discount` and `forward`, of which the last two may have gaps.
    Between two given times the rates, or the yields, all move by one amount, and the last goes on.
    """
    targets = given.reindex(columns=["t", "discount", "forward"]).groupby("t").mean()
    knots = np.union1d(carry.knots, [after, *targets.index])
    knots = knots[knots > 0]
    old = np.searchsorted(carry.knots[:-1], knots)
    carry = replace(carry, knots=knots, rates=carry.rates[old], yields=carry.yields[old])

    def shifts(name: str, implied: Callable[[Floats], Floats]) -> Floats:
        known = targets[name].dropna()
        t = known.index.to_numpy(float)
        excess = np.log(implied(t).clip(1e-9) / known.to_numpy(float))
        steps = np.diff(excess, prepend=0.0) / np.diff(t, prepend=after)
        return (knots > after) * steps[np.searchsorted(t[:-1], knots)] if len(t) else 0 * knots

    carry = replace(carry, rates=carry.rates + shifts("discount", carry.discount))
    for _ in range(_FORWARD_PASSES):
        carry = replace(carry, yields=carry.yields + shifts("forward", carry.forward))
    return carry


def long_carry(
    carry: Carry, facts: ChainFacts, quotes: Quotes, closes: pd.DataFrame | None
) -> tuple[Carry, Assumed]:
    """Return the carry that is as given after T, plus what lasts of the fit's distance from it."""
    expiries, errors = price_errors(carry, quotes)
    last, given_yield = expiries[-1], facts.dividend_yield or 0.0
    if facts.dividend_yield is None and not len(carry.dividends):
        given_yield = _trailing_yield(closes)

    def given_interest(t: Floats) -> Floats:
        rates = (facts.zero_rate(time) for time in np.maximum(t, ONE_DAY).tolist())
        return np.asarray(t * [USUAL_RATE if rate is None else rate for rate in rates])

    # A long chain is judged by its later half, and by no less than a year, which has every season.
    start = max(0.0, min(last / 2, last - 1))
    edges = np.append(start, expiries[expiries > start])
    # After a year the fit's prior holds the carry, so wider spreads there say no more of its error.
    spreads = np.interp(np.minimum([start, last], 1.0), expiries, errors)
    error = float(np.hypot(np.linalg.norm(spreads), _LEAST_FORWARD_ERROR))
    doubt = float(np.interp(last, [QUARTER, 1.0], [_DOUBT[facts.exercise], 1.0]) * spreads.sum())
    payout = carry.exposure(edges) @ (carry.yields - given_yield)
    interest = carry.exposure(edges) @ carry.rates - given_interest(edges)

    times, amounts, period = _later_dividends(carry, facts)
    if (times < last - 2 * WEEK).any():
        # The given ones stop short of the chain, whose yield holds the rest: carry both on as one.
        payout += np.log(carry.spot * carry.growth(edges) / carry.forward(edges))
        times, amounts = times[:0], amounts[:0]
    extra_yield = _lasting(edges, payout, error, doubt, facts)
    # Growth is known far better than its parts, and without a given rate it has no sure default.
    doubt *= facts.zero_rate(last) is not None
    extra_rate = _lasting(edges, interest - payout, error, doubt, facts) + extra_yield

    times = np.maximum(times, last + ONE_DAY)
    cash_ends = times[-1:] + period / 2
    knots = np.unique(np.hstack([carry.knots, last, cash_ends]))
    knots = np.append(knots, 2 * knots[-1])
    fitted = np.searchsorted(carry.knots[:-1], knots)
    given_rates = np.diff(given_interest(knots), prepend=0.0) / np.diff(knots, prepend=0.0)
    extended = Carry(
        carry.spot,
        knots,
        np.where(knots > last, given_rates + extra_rate, carry.rates[fitted]),
        np.where(knots > last, given_yield + extra_yield, carry.yields[fitted]),
        np.append(carry.dividend_times, times),
        np.append(carry.dividends, amounts),
    )
    cash_a_year = float(amounts[-2:].mean() / period) if len(times) else 0.0
    if cash_a_year:
        stock = max(extended.forward(cash_ends)[0], _CASH_SHARE * carry.spot)
        yields = extended.yields + (knots > cash_ends) * cash_a_year / stock
        extended = replace(extended, yields=yields)
    rate = float(-np.diff(np.log(extended.discount(last + np.arange(2.0))))[0])
    return extended, {"rate": rate, "yield": given_yield + extra_yield, "dividends": cash_a_year}
