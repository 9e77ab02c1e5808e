"""The at-the-money variance between a chain's expiries, and the variance time that is fitted to it.

That fit comes before any surface. The variance of a period is its variance time times a level:

    log Vᵢ = log Δτᵢ(closed-day weight, event sizes) + log levelᵢ + noiseᵢ.

The log-level is a random walk in the log of the maturity. The noise is Student's t, so an event
that was not given does not bend the rest. The surface's slices take up whatever noise is left.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from lovcli.arrays import Floats
from lovcli.localvol.black import black_vega, implied_vol
from lovcli.localvol.clock import ONE_DAY, Clock, Days
from lovcli.localvol.model import SolverError
from lovcli.localvol.vanillas import Quotes
from lovcli.market.chain import ChainFacts
from lovcli.market.curves import Carry
from lovcli.market.settings import Earnings

WeightSource = Literal["given", "fitted", "calendar time"]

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

_YEARS_PAST_THE_CHAIN = 1.0  # so that a contract past the last expiry still has its earnings
# Student's t for log-variance: a period's vol may be 6% off its neighbours' for no known cause, and
# four degrees of freedom is the usual choice for a robust fit.
NOISE, _DEGREES_OF_FREEDOM = 0.12, 4.0
LEVEL_VOL = 0.2  # of log-level, as the maturity grows by a factor of e: a tenth of the vol
# An event's size enters as x = log(1 + size / small). The prior only settles what the expiries
# leave open: it has events about as large as each other, and as a large company's results.
_SMALL_EVENT, USUAL_EVENT = 5 * ONE_DAY, 15 * ONE_DAY
_EVENT_STD, _MEAN_EVENT_STD = 1.5, 2.0  # of x: factors of 4 and 7, so weak
_MAX_FITTED_ERROR = 1.0  # of x: a standard error well under the prior's comes from the quotes
# Twice the log-likelihood by which a weight must beat calendar time: one chance in seventy.
_MIN_LIKELIHOOD_RATIO = 6.0


@dataclass(frozen=True)
class TermStructure:
    """Periods that follow each other from today, each up to an expiry: (periods,)."""

    ends: Floats
    variances: Floats
    """∫σ² over the period. Always positive."""
    errors: Floats
    """The standard errors of `variances`, as shares of them."""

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
    side = np.where(quotes.are_vols, 1, options.sign)  # given vols are one smile
    for rows in options.by_expiry():
        sides = (rows[is_near[rows] & (side[rows] == sign)] for sign in (1, -1))
        levels = [_at_zero(moneyness[at], vols[at], spreads[at]) for at in sides if len(at)]
        if not levels:
            continue
        (low, _), (high, _), (vol, spread) = min(levels), max(levels), np.mean(levels, axis=0)
        if is_early[rows].any() and high > (1 + _PREMIUM_GAP) * low:
            # Early exercise has raised one side, and perhaps the other a little.
            vol, spread = min(levels)
        # Otherwise a wrong forward has moved the call's vol and the put's in opposite ways.
        error = np.linalg.norm([spread / 2, (high - low) / 8, _LEAST_ERROR * vol])
        yield options.t[rows[0]], float(vol), float(error)


def _at_zero(moneyness: Floats, vols: Floats, spreads: Floats) -> tuple[float, float]:
    """The vol at the forward, and its uncertainty, from calls alone or from puts alone."""
    order = np.argsort(moneyness)
    vol, spread = (np.interp(0.0, moneyness[order], values[order]) for values in (vols, spreads))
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
    periods = TermStructure.quoted(carry, quotes.as_european(premiums))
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
            events.append(ImpliedEvent(edges[n], edges[n + 1], float(np.sqrt(excess))))
    return tuple(events)


class Event(NamedTuple):
    earnings: Earnings
    years: float
    """The variance time that it adds to the day that trades on it."""
    move: float
    """The standard deviation of the log-return that it adds."""
    is_fitted: bool
    """If not, the expiries cannot tell it from the level, and its size is assumed."""


@dataclass(frozen=True)
class ClockFit:
    clock: Clock
    closed_day_weight: float
    weight_source: WeightSource
    events: tuple[Event, ...]


def fit_clock(facts: ChainFacts, carry: Carry, quotes: Quotes) -> ClockFit:
    """Calendar time, but for the given earnings and a weight that is given or significant."""
    periods = TermStructure.quoted(carry, quotes)
    days = Days.ahead_of(facts, quotes.options.t.max() + _YEARS_PAST_THE_CHAIN)
    problem, given = _Problem(periods, days), facts.closed_day_weight
    best = problem.solve(1.0 if given is None else given)
    source: WeightSource = "given"
    if given is None:
        source, free = "calendar time", problem.solve(None)
        if best.cost - free.cost > _MIN_LIKELIHOOD_RATIO:
            source, best = "fitted", free
    best = problem.without_unseen_events(best)

    clock = days.clock(best.weight, best.sizes)
    spans = np.diff(clock.elapsed(periods.edges))
    levels = periods.variances / spans if len(periods) else np.full(1, np.nan)
    events = []
    for (earnings, n), size, error in zip(
        days.events.items(), best.sizes, best.errors, strict=True
    ):
        level = levels[np.searchsorted(periods.ends[:-1], days.edges[n : n + 2].mean())]
        move = float(np.sqrt(level * size))
        events.append(Event(earnings, float(size), move, bool(error < _MAX_FITTED_ERROR)))
    return ClockFit(clock, best.weight, source, tuple(events))


class _Solution(NamedTuple):
    weight: float
    sizes: Floats
    errors: Floats
    """The standard error of each event's x."""
    cost: float


class _Problem:
    """The unknowns are each period's log-level, each event's x, and the weight if it is free."""

    def __init__(self, periods: TermStructure, days: Days) -> None:
        self._periods, self._days, edges = periods, days, periods.edges
        self._calendar = np.diff(edges)
        self._trading = np.diff(np.interp(edges, days.edges, days.trading))
        event_days = np.array(list(days.events.values()), int)
        begins, ends = days.edges[event_days], days.edges[event_days + 1]
        passed = np.clip((edges[:, None] - begins) / (ends - begins), 0, 1)
        self._event_shares = np.diff(passed, axis=0)
        self._noise = np.hypot(NOISE, periods.errors)
        self._steps = LEVEL_VOL * np.sqrt(np.diff(np.log(edges[:-1] + edges[1:])))

    def solve(self, weight: float | None) -> _Solution:
        """The best fit at that closed-day weight. None leaves the weight free too."""
        from scipy.optimize import least_squares  # slow to import

        n_levels, n_events = self._event_shares.shape
        usual = np.full(n_events, np.log1p(USUAL_EVENT / _SMALL_EVENT))
        if not n_levels:
            sizes = _SMALL_EVENT * np.expm1(usual)
            return _Solution(1.0 if weight is None else weight, sizes, usual + np.inf, 0.0)
        level = np.log(np.median(self._periods.variances / self._calendar))
        free = [0.3] if weight is None else []
        start = np.hstack([np.full(n_levels, level), usual, free])
        lowest, highest = np.full(len(start), -np.inf), np.full(len(start), np.inf)
        lowest[n_levels:], highest[n_levels + n_events :] = 0.0, 1.0
        events = slice(n_levels, n_levels + n_events)

        def residuals(unknowns: Floats) -> Floats:
            levels, x = unknowns[:n_levels], unknowns[events]
            of_periods = self._residuals(levels, x, unknowns[-1] if weight is None else weight)
            mean = x.sum(keepdims=True) / max(n_events, 1)
            prior = [(x - mean) / _EVENT_STD, (mean - usual[:1]) / _MEAN_EVENT_STD]
            return np.hstack([of_periods, np.diff(levels) / self._steps, *prior])

        solution = least_squares(residuals, start, bounds=(lowest, highest), ftol=1e-5)
        if not solution.success:
            raise SolverError(f"The fit of variance time did not converge. {solution.message}")
        slopes = np.asarray(solution.jac, float)
        errors = np.sqrt(np.diag(np.linalg.pinv(slopes.T @ slopes)))[events]
        sizes = _SMALL_EVENT * np.expm1(solution.x[events])
        best_weight = float(solution.x[-1]) if weight is None else weight
        return _Solution(best_weight, sizes, errors, 2 * solution.cost)

    def without_unseen_events(self, solution: _Solution) -> _Solution:
        """With no event, if the quotes leave no room for any that they span.

        The noise allows a level to be off by chance, and so would let the prior hide a few days'
        variance in a flat term structure. An event has room if its period's level is above that of
        either nearest period without one, or if the spreads could hide a small event.
        """
        has_event = self._event_shares.any(axis=1)
        plain = np.flatnonzero(~has_event)
        if not (has_event.any() and len(plain)):
            return solution
        spans = self._spans(solution.weight)
        levels = self._periods.variances / spans
        for n in np.flatnonzero(has_event):
            beside = [*plain[plain < n][-1:], *plain[plain > n][:1]]
            room = spans[n] * (levels[n] / levels[beside].min() - 1)
            if room > ONE_DAY or spans[n] * self._periods.errors[n] > _SMALL_EVENT:
                return solution
        errors = np.where(self._event_shares.any(axis=0), 0, solution.errors)
        return solution._replace(sizes=0 * solution.sizes, errors=errors)

    def _spans(self, weight: float) -> Floats:
        """Each period's variance time without events."""
        part = self._days.trading_part(weight)
        return np.asarray(part * self._trading + (1 - part) * self._calendar)

    def _residuals(self, levels: Floats, x: Floats, weight: float) -> Floats:
        """Scaled so that their squares add up to twice Student's minus log-likelihood."""
        spans = self._spans(weight) + self._event_shares @ (_SMALL_EVENT * np.expm1(x))
        z = (np.log(self._periods.variances / spans) - levels) / self._noise
        return np.asarray(
            np.sign(z) * np.sqrt((_DEGREES_OF_FREEDOM + 1) * np.log1p(z**2 / _DEGREES_OF_FREEDOM))
        )
