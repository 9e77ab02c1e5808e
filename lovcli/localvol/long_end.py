"""The market after the last expiry T, which is worked out from the fit and moves no listed price.

The last interval may hold earnings, a dividend or noise, so it is not carried on. What is carried
on is what the whole chain shows:

    variance a year = ordinary(t) + earnings each quarter,
    log ordinary(t) = log long-run + (log ordinary(T) − log long-run)·exp(−(t − T) / reversion).

The smile keeps its shape in standard deviations, so the skew flattens as 1/√t. The result is still
a positive local vol, and therefore free of arbitrage. Times are years, and variances are a year's.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

from lovcli.arrays import Floats
from lovcli.localvol.clock import ONE_DAY, Clock, Days
from lovcli.localvol.fit.first_carry import NEAR_THE_MONEY, USUAL_RATE
from lovcli.localvol.fit.term_structure import LEVEL_VOL, NOISE, USUAL_EVENT
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.prices import at_the_money_skews, black_vols
from lovcli.localvol.vanillas import Quotes
from lovcli.market import roots
from lovcli.market.calendar import NEW_YORK
from lovcli.market.chain import ChainFacts
from lovcli.market.curves import Carry

_WEEK = 7 * ONE_DAY
_QUARTER = 13 * _WEEK  # whole weeks, so that what recurs keeps its weekday
_FOR_EVER = 100.0  # years: past any contract that can be priced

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

_SLICE_ENDS = np.array([1 / 12, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0])  # years after T
_REVERSION = 0.3  # years: VIX futures are about two thirds of the way to their level by then
# The long-run level is a weighted mean of logs, with weights in years of quotes. The chain has its
# own length plus the first figure; five years of closes, and an index's usual vol, have the second.
_CHAIN_WEIGHT, _ANCHOR_WEIGHT, _YEARS_OF_CLOSES = 0.2, 0.4, 5.0
_INDEX_VOL = 0.2  # about the mean of VIX since 1990, and of long-dated vols on the large indices
_LARGEST_RETURN = 6.0  # standard deviations: so that one crash does not set the level
# The slope of log-variance in log-maturity, which goes on for a year. A stock's is mostly upward,
# as the premium for variance grows with the time that it is held.
_STOCK_SLOPE, _SLOPE_STD = 0.04, 0.04
# The chance that it has earnings. American options on no known index are a stock's, or else a
# fund's. With any others, the expiries must show the event clearly.
_HAS_EARNINGS, _MAY_HAVE_EARNINGS = 0.8, 0.05
_EVENT_SIZES = np.linspace(-2.0, 2.0, 9)  # standard deviations of the log of an event's size
_EVENT_STD = 0.7  # a factor of two
_SLIP = _WEEK  # by which results may come before or after the same day of a later quarter
_NO_SMILE = 0.02  # range of log-vol near the money: a real market's is ten times that
_CLOSED_DAY_WEIGHT = 0.15  # about what is fitted where expiries are close enough to show it
_SHAPE_REACH = 1.5  # in u, three standard deviations: further out the fit has few quotes


Assumed = dict[str, float | None]


@dataclass(frozen=True)
class LongEnd:
    """The extended model, and what was assumed for it."""

    model: LocalVol
    assumed: Assumed

    def at_the_money(self, t: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the forwards, and Black's vol at each with its slope in log-strike."""
        forward = self.model.carry.forward(t)
        return forward, black_vols(self.model, t, forward), at_the_money_skews(self.model, t)


def extend(
    fitted: LocalVol, facts: ChainFacts, quotes: Quotes, closes: pd.DataFrame | None = None
) -> LongEnd:
    """Return the fit with its long end. `closes` are as `History.closes`."""
    if len(fitted.surface.long_ends):  # it was fitted again from a model that had one
        return LongEnd(fitted, {})
    carry, of_carry = _long_carry(fitted.carry, facts, quotes, closes)
    model, of_vols = _long_vols(replace(fitted, carry=carry), facts, quotes, closes)
    return LongEnd(model, of_vols | of_carry)


def _price_errors(carry: Carry, quotes: Quotes) -> tuple[Floats, Floats]:
    """Return the expiries, and the half-spread near the money at each, over the spot."""
    options, half_spread = quotes.options, quotes.half_spread
    distance = np.abs(options.strike - carry.forward(options.t))
    near = (rows[distance[rows].argsort()[: 2 * NEAR_THE_MONEY]] for rows in options.by_expiry())
    errors = np.array([np.median(half_spread[rows]) for rows in near])
    return np.unique(options.t), errors / carry.spot


def _period(gap: float) -> float:
    """Return the usual time between payments or results that a gap between two stands for."""
    periods = np.array([_WEEK, 30 * ONE_DAY, _QUARTER, 2 * _QUARTER, 4 * _QUARTER])
    return float(periods[np.searchsorted(1.25 * periods[:-1], gap)])


def _lone_period(facts: ChainFacts, share_of_spot: float) -> float:
    """Return the years after which a lone dividend recurs. Outside the US most pay once a year."""
    if facts.calendar == NEW_YORK and abs(share_of_spot) < _MOST_A_YEAR / 4:
        return _QUARTER
    return 4 * _QUARTER if abs(share_of_spot) < _MOST_A_YEAR else np.inf


def _later_dividends(carry: Carry, facts: ChainFacts) -> tuple[Floats, Floats, float]:
    """Return the times and amounts of the dividends after those given, and the years between."""
    times, which = np.unique(carry.dividend_times, return_inverse=True)
    amounts, gaps = np.bincount(which, carry.dividends).astype(float), np.diff(times)
    if len(gaps) > 1 or gaps.sum() > _QUARTER / 2:
        period = _period(np.median(gaps))
    elif len(times):  # two so close are a regular dividend and an extra one
        period = max(_lone_period(facts, amounts.min() / carry.spot), _period(times[0]))
    if not len(times) or np.isinf(period):
        return times[:0], amounts[:0], np.inf
    # An interim and a final dividend differ, and take turns. Otherwise the last goes on, unless it
    # is so large that it must be an extra one.
    count = 2 if period == 2 * _QUARTER and len(times) > 1 else 1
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
    return min(float(np.median(paid)) / _period(days.median() * ONE_DAY), _MOST_A_YEAR)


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


def _long_carry(
    carry: Carry, facts: ChainFacts, quotes: Quotes, closes: pd.DataFrame | None
) -> tuple[Carry, Assumed]:
    """Return the carry that is as given after T, plus what lasts of the fit's distance from it."""
    expiries, errors = _price_errors(carry, quotes)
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
    doubt = float(np.interp(last, [_QUARTER, 1.0], [_DOUBT[facts.exercise], 1.0]) * spreads.sum())
    payout = carry.exposure(edges) @ (carry.yields - given_yield)
    interest = carry.exposure(edges) @ carry.rates - given_interest(edges)

    times, amounts, period = _later_dividends(carry, facts)
    if (times < last - 2 * _WEEK).any():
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


def _total_variances(model: LocalVol, t: Floats) -> Floats:
    """Return σ²·t at the forward, with the cash dividends as yields, so that they add no vol."""
    knots = np.unique(t)
    growth = np.diff(model.log_forward(knots), prepend=0.0) / np.diff(knots, prepend=0.0)
    carry = Carry(model.carry.spot, knots, growth, 0 * growth)
    return black_vols(LocalVol(carry, model.surface), t, carry.forward(t), 2.0) ** 2 * t


class _Earnings(NamedTuple):
    """Rival accounts of the earnings that the clock lacks. Arrays are (accounts,)."""

    firsts: Floats
    """When the day of the first begins."""
    sizes: Floats
    """The variance time that each adds."""
    chances: Floats
    period: float = _QUARTER
    slip: float = _SLIP

    @classmethod
    def possible(cls, clock: Clock, last: float, is_stock: bool, is_index: bool) -> "_Earnings":
        """Given dates recur. Without any, a day of the next quarter may have them, or none has."""
        starts, _, sizes = clock.events
        if is_index:
            return cls(np.zeros(1), np.zeros(1), np.ones(1))
        if len(starts):
            period = max(_period(np.diff(starts, prepend=starts[0])[-1]), _QUARTER)
            return cls(starts[-1:] + period, sizes.mean(keepdims=True), np.ones(1), period, 0.0)
        days = np.arange(0, _QUARTER if is_stock else min(last, _QUARTER), ONE_DAY)
        firsts, scores = (grid.ravel() for grid in np.meshgrid(days, _EVENT_SIZES))
        chance = _HAS_EARNINGS if is_stock else _MAY_HAVE_EARNINGS * len(days) / 91
        return cls(
            np.append(firsts, 0.0),
            np.append(USUAL_EVENT * np.exp(_EVENT_STD * scores), 0.0),
            np.append(chance * softmax(-(scores**2) / 2), 1 - chance),
        )

    @property
    def size(self) -> float:
        """The expected variance time of one event, or zero if it is negligible."""
        size = float(self.chances @ self.sizes)
        return size if size > ONE_DAY / 10 else 0.0

    def after(self, last: float) -> tuple[Floats, Floats]:
        """Return times from `last` on, and the variance time that is expected since by each.

        Given dates keep their day for two years, and inferred ones their week for one. Later
        earnings are spread evenly, since their dates drift.
        """
        times = last + _WEEK * np.arange(53)
        if not self.slip:
            days = self.firsts + self.period * np.arange((last + 2) // self.period)
            times = np.hstack([last, days, days + ONE_DAY, days[-1] + self.period / 2])
            times = np.unique(times[times >= last])
        added = self.chances @ self.added(times)
        added = np.append(added, added[-1] + (_FOR_EVER - times[-1]) * self.size / self.period)
        return np.append(times, _FOR_EVER), added - added[0]

    def added(self, t: Floats) -> Floats:
        """Return the variance time that each account has added by each time: (accounts, times)."""
        since = t - self.firsts[:, None]
        passed = np.maximum(np.round(since / self.period), 0)
        half = self.slip * (passed > 0)
        share = (since - passed * self.period + half) / (ONE_DAY + 2 * half)
        return np.asarray(self.sizes[:, None] * (passed + share.clip(0, 1)))


def _ordinary_level(
    model: LocalVol, clock: Clock, quotes: Quotes, earnings: _Earnings, usual_slope: float
) -> tuple[float, float, _Earnings]:
    """Return the ordinary variance at T, its slope, and the earnings with their chances updated.

    Under each account of the earnings, the periods between expiries have the log-levels

        y = log(variance / variance time) = level + slope·x + a random walk in x + noise,

    where x is the log of the maturity over T. All are Gaussian, so an account's likelihood and the
    mean of its level and slope are linear algebra. The result is their mean over the accounts, and
    so does not jump when one account overtakes another.
    """
    expiries, errors = _price_errors(model.carry, quotes)
    ends = [expiries[-1]]
    for t in expiries[::-1]:  # a week or more each, so that a weekend is not taken for a lull
        if min(ends[-1] - t, t) > max(5.5 * ONE_DAY, t / 10):
            ends.append(t)
    edges = np.array([0.0, *ends[::-1]])
    totals = np.append(0.0, _total_variances(model, edges[1:]))
    spans = np.diff(clock.elapsed(edges))
    local = model.surface.variance(edges[:-1], edges[1:], np.full(1, model.carry.spot))[:, 0]
    variances = np.where(np.diff(totals) > 0, np.diff(totals), local * np.diff(edges))
    y = np.log(variances / (spans + np.diff(earnings.added(edges))))

    x = np.log((edges[:-1] + edges[1:]) / (edges[-2] + edges[-1]))
    # At the money a price is 0.4·spot·√(total variance), and a mid is good to half its half-spread.
    total_errors = np.sqrt(variances.cumsum()) * np.interp(edges[1:], expiries, errors) / 0.4
    by_period = np.diff(np.diag(total_errors), axis=0, prepend=0.0) / variances[:, None]
    covariance = (
        by_period @ by_period.T
        + NOISE**2 * np.eye(len(x))
        + LEVEL_VOL**2 * np.minimum.outer(-x, -x)
        + _SLOPE_STD**2 * np.outer(x, x)
    )
    precision, gaps = np.linalg.inv(covariance), y - usual_slope * x
    levels = gaps @ precision.sum(axis=1) / precision.sum()
    gaps -= levels[:, None]
    chances = softmax(np.log(earnings.chances) - ((gaps @ precision) * gaps).sum(axis=1) / 2)
    slope = usual_slope + _SLOPE_STD**2 * chances @ gaps @ precision @ x
    return float(np.exp(chances @ levels)), float(slope), earnings._replace(chances=chances)


def _in_trading_time(clock: Clock, facts: ChainFacts, years: float) -> Clock:
    """Give closed days their usual weight if the fit set none, so that a holiday is not a lull."""
    if facts.closed_day_weight is not None or np.abs(clock.without_events.lead).max() > 1e-9:
        return clock
    trading = Days.ahead_of(facts, years + _QUARTER).clock(_CLOSED_DAY_WEIGHT, np.zeros(1))
    return trading.with_events(clock.times, clock.event_lead)


def _realised(closes: pd.DataFrame | None) -> tuple[float, float]:
    """Return the variance of the last five years' closes, and the years that they span."""
    if closes is None:
        return np.nan, 0.0
    dates = pd.to_datetime(closes["date"])
    age = (dates.iloc[-1] - dates).dt.days.to_numpy() * ONE_DAY
    recent = age <= _YEARS_OF_CLOSES
    returns, years = np.nan_to_num(closes["log_return"].to_numpy()[recent][1:]), age[recent][0]
    if not returns.any():
        return np.nan, 0.0
    return float(
        np.minimum(returns**2, _LARGEST_RETURN**2 * np.mean(returns**2)).sum() / years
    ), years


def _long_vols(
    model: LocalVol, facts: ChainFacts, quotes: Quotes, closes: pd.DataFrame | None
) -> tuple[LocalVol, Assumed]:
    surface, last = model.surface, model.surface.expiries[-1]
    knots = surface.knots
    shape = np.interp(knots.clip(-_SHAPE_REACH, _SHAPE_REACH), knots, surface.mean_slice)
    # Prices with no smile are Black's, and not a market's, so nothing usual is assumed of them.
    is_market = np.ptp(shape[np.abs(knots) < 1]) > _NO_SMILE
    is_index = roots.is_index(facts.symbol)
    is_stock = is_market and facts.exercise == "american" and not is_index
    earnings = _Earnings.possible(surface.clock, last, is_stock, is_index)
    trading = _in_trading_time(surface.clock, facts, last) if is_market else surface.clock
    usual_slope = _STOCK_SLOPE if is_stock else 0.0
    level, slope, earnings = _ordinary_level(model, trading, quotes, earnings, usual_slope)

    realised, years = _realised(closes)
    weights = np.array(
        [
            _CHAIN_WEIGHT + last,
            _ANCHOR_WEIGHT * years / _YEARS_OF_CLOSES,
            _ANCHOR_WEIGHT * (is_index and is_market),
        ]
    )
    anchors = np.array(
        [
            level * (1 + 1 / last) ** slope,
            realised / (1 + earnings.size / earnings.period),
            _INDEX_VOL**2,
        ]
    )
    long_run = float(np.exp(np.average(np.log(anchors[weights > 0]), weights=weights[weights > 0])))

    clock = surface.clock.with_events(*earnings.after(last)) if earnings.size else surface.clock
    ends = last + _SLICE_ENDS
    edges = np.append(last, ends)
    left = -np.diff(np.exp(-(edges - last) / _REVERSION)) * _REVERSION / np.diff(edges)
    levels = long_run * (level / long_run) ** left
    wanted = levels * np.diff(clock.elapsed(edges))

    far = np.append(edges, _FOR_EVER)
    off_course = model.log_forward(far) - surface.drift * far
    off_course += np.interp(last, *surface.detour) - off_course[0]
    detour = np.hstack([surface.detour[:, surface.detour[0] < last], [far, off_course]])
    surface = replace(surface, clock=clock, detour=detour)
    log_vols = shape - np.interp(0.0, knots, shape) + np.log(levels)[:, None] / 2
    for _ in range(3):  # the smile adds to the variance at the money, or takes from it
        trial = replace(model, surface=surface.with_long_end(ends, log_vols))
        ratios = np.nan_to_num(np.diff(_total_variances(trial, edges)) / wanted, nan=1.0)
        log_vols -= np.log(ratios.clip(0.5, 2.0))[:, None] / 2
    assumed: Assumed = {
        "ordinary_vol": level**0.5,
        "long_run_vol": long_run**0.5,
        "vol_of_closes": realised**0.5 if years else None,
        "earnings_move": (earnings.size * level) ** 0.5,
    }
    return replace(model, surface=surface.with_long_end(ends, log_vols)), assumed
