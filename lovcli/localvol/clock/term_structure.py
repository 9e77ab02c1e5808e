"""The at-the-money variance between a chain's expiries, and the events that it shows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lovcli.arrays import Floats
from lovcli.localvol.black import black_vega, implied_vol
from lovcli.localvol.clock.days import ONE_DAY
from lovcli.localvol.clock.variance_time import Clock
from lovcli.localvol.vanillas import Quotes
from lovcli.market.curves import Carry

# The strikes on either side of the forward must lie within this many standard deviations of it:
# further out, a vol says more of the skew than of the level.
_NEAR = 1.5
_SKEW = 0.3  # the share by which vol may change in a standard deviation, past the last strike
# A gap between the vols of calls and puts, relative to the lower, that is too wide for a slightly
# wrong forward, and is put down to early exercise.
_PREMIUM_GAP = 0.1
_SAMPLES = 32  # midpoints in a period, which place an ex-date to 2% of its length
_LEAST_ERROR = 0.002  # relative, in vol: a floor, so that no locked quote counts as exact
# Variance that rises by less than this many errors says nothing, as from a morning to its evening.
_CLEAR_RISE = 2.0

# A period holds an event if it has this many times the variance that its neighbours suggest, and
# this much time's worth more. The first and the last have one neighbour, and may only be a slope.
# The ratio is about twice the noise that the clock's fit allows; three days is more than a weekend.
_MIN_RATIO, _MIN_RATIO_AT_ENDS, _LEAST_EVENT = 1.25, 2.0, 3 * ONE_DAY


@dataclass(frozen=True)
class TermStructure:
    """Periods that follow each other from today, each up to an expiry: (periods,)."""

    ends: Floats
    variances: Floats
    """∫σ² over the period. Always positive."""
    errors: Floats
    """Of `variances`, as a share of them."""

    @classmethod
    def quoted(cls, carry: Carry, quotes: Quotes) -> "TermStructure":
        """An expiry with no quote at the money, or none that adds variance, is passed over.

        Black's vol is that of what is left of the stock after its cash dividends, a share N(T). The
        stock's own σ then follows from σ²_Black·T·N(T)² ≈ ∫σ²·N(t)² dt.
        """
        points = [(0.0, 0.0, 0.0)]
        for t, vol, error in _at_the_money(carry, quotes):
            scale = t * _left_after_dividends(carry, np.array([t]))[0] ** 2
            total, total_error = vol**2 * scale, 2 * vol * error * scale
            if total - points[-1][1] > _CLEAR_RISE * np.hypot(total_error, points[-1][2]):
                points.append((t, total, total_error))
        times, totals, errors = np.array(points).T
        within = np.linspace(times[:-1], times[1:], 2 * _SAMPLES + 1)[1::2]
        left = _left_after_dividends(carry, within.ravel()).reshape(within.shape)
        rises = np.diff(totals)
        return cls(times[1:], rises / (left**2).mean(0), np.hypot(errors[1:], errors[:-1]) / rises)

    def __len__(self) -> int:
        return len(self.ends)

    @property
    def edges(self) -> Floats:
        """Today, then the end of each period."""
        return np.append(0.0, self.ends)


def _left_after_dividends(carry: Carry, t: Floats) -> Floats:
    return carry.forward(t) / carry.growth(t) / carry.spot


def _at_the_money(carry: Carry, quotes: Quotes) -> Iterator[tuple[float, float, float]]:
    """Each expiry that has quotes near its forward, with their vol there and its error."""
    options = quotes.options
    vols = implied_vol(carry, options, quotes.mid)
    spreads = quotes.half_spread / np.maximum(black_vega(carry, options, vols), 1e-12)
    moneyness = np.log(options.strike / carry.forward(options.t)) / np.sqrt(options.t)
    is_near, is_early = np.abs(moneyness) < _NEAR * vols, options.may_exercise_early(carry)
    for rows in options.by_expiry():
        sides = (rows[is_near[rows] & (options.sign[rows] == sign)] for sign in (1, -1))
        found = [
            _at_zero(moneyness[side], vols[side], spreads[side]) for side in sides if len(side)
        ]
        if not found:
            continue
        (low, _), (high, _), (vol, spread) = min(found), max(found), np.mean(found, axis=0)
        if is_early[rows].any() and high > (1 + _PREMIUM_GAP) * low:
            # Early exercise has raised one side, and perhaps the other a little.
            vol, spread = min(found)
        # Otherwise a wrong forward has moved the call's vol and the put's in opposite ways.
        error = np.linalg.norm([spread / 2, (high - low) / 8, _LEAST_ERROR * vol])
        yield options.t[rows[0]], float(vol), float(error)


def _at_zero(moneyness: Floats, vols: Floats, spreads: Floats) -> tuple[float, float]:
    """The vol at the forward, and its uncertainty, from calls alone or from puts alone."""
    order = np.argsort(moneyness)
    vol, spread = (np.interp(0.0, moneyness[order], each[order]) for each in (vols, spreads))
    beyond = max(moneyness.min(), -moneyness.max(), 0.0)
    return float(vol), float(spread + _SKEW * beyond)


class ImpliedEvent(NamedTuple):
    """A period with much more variance than those beside it, and the move that would explain it."""

    start: float
    end: float
    move: float


def find_implied_events(
    carry: Carry, clock: Clock, quotes: Quotes, premiums: Floats
) -> tuple[ImpliedEvent, ...]:
    """Judged after the fit, since a wrong carry or an early-exercise premium can pass for one."""
    european = replace(quotes.options, american=np.zeros(len(quotes), bool))
    periods = TermStructure.quoted(
        carry, Quotes(european, quotes.bid - premiums, quotes.ask - premiums)
    )
    spans = np.diff(clock.elapsed(periods.edges))
    levels, edges, events = periods.variances / spans, periods.edges, []
    for n in range(len(periods) if len(periods) > 1 else 0):
        beside = [m for m in (n - 1, n + 1) if 0 <= m < len(periods)]
        usual, around = levels[beside].max(), [n, *beside]
        error = np.hypot(periods.errors[n], periods.errors[beside].min())
        least = max(_MIN_RATIO if len(beside) > 1 else _MIN_RATIO_AT_ENDS, np.exp(3 * error))
        # One expiry that is quoted too high or too low moves variance between two periods.
        net_years = (levels[around] / usual - 1) @ spans[around]
        if levels[n] > least * usual and net_years > _LEAST_EVENT:
            excess = periods.variances[n] - levels[beside].mean() * spans[n]
            events.append(
                ImpliedEvent(float(edges[n]), float(edges[n + 1]), float(np.sqrt(excess)))
            )
    return tuple(events)
