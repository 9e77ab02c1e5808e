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
from lovcli.localvol.fit.term_structure import LEVEL_VOL, NOISE, USUAL_EVENT
from lovcli.localvol.long_carry import (
    QUARTER,
    WEEK,
    Assumed,
    long_carry,
    price_errors,
    usual_period,
)
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.prices import at_the_money_skews, black_vols
from lovcli.localvol.vanillas import Quotes
from lovcli.market import roots
from lovcli.market.chain import ChainFacts
from lovcli.market.curves import Carry

_FOR_EVER = 100.0  # years: past any contract that can be priced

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
_SLIP = WEEK  # by which results may come before or after the same day of a later quarter
_NO_SMILE = 0.02  # range of log-vol near the money: a real market's is ten times that
_CLOSED_DAY_WEIGHT = 0.15  # about what is fitted where expiries are close enough to show it
_SHAPE_REACH = 1.5  # in u, three standard deviations: further out the fit has few quotes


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
    carry, of_carry = long_carry(fitted.carry, facts, quotes, closes)
    model, of_vols = _long_vols(replace(fitted, carry=carry), facts, quotes, closes)
    return LongEnd(model, of_vols | of_carry)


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
    period: float = QUARTER
    slip: float = _SLIP

    @classmethod
    def possible(cls, clock: Clock, last: float, is_stock: bool, is_index: bool) -> "_Earnings":
        """Given dates recur. Without any, a day of the next quarter may have them, or none has."""
        starts, _, sizes = clock.events
        if is_index:
            return cls(np.zeros(1), np.zeros(1), np.ones(1))
        if len(starts):
            period = max(usual_period(np.diff(starts, prepend=starts[0])[-1]), QUARTER)
            return cls(starts[-1:] + period, sizes.mean(keepdims=True), np.ones(1), period, 0.0)
        days = np.arange(0, QUARTER if is_stock else min(last, QUARTER), ONE_DAY)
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
        times = last + WEEK * np.arange(53)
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
    expiries, errors = price_errors(model.carry, quotes)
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
    trading = Days.ahead_of(facts, years + QUARTER).clock(_CLOSED_DAY_WEIGHT, np.zeros(1))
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

    # Vols with no smile are the user's own level, which the closes must not bend.
    realised, years = _realised(closes if is_market or not np.all(quotes.are_vols) else None)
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
