"""Fit variance time to the at-the-money term structure, before any surface is fitted.

The variance of the period between two expiries is its variance time times a level:

    log Vᵢ = log Δτᵢ(closed-day weight, event sizes) + log levelᵢ + noiseᵢ.

The log-level is a random walk in the log of the maturity. The noise is Student's t, so an event
that was not given does not bend the rest. The surface's slices take up whatever noise is left.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from lovcli.arrays import Floats
from lovcli.localvol.clock.days import ONE_DAY, Days
from lovcli.localvol.clock.term_structure import TermStructure
from lovcli.localvol.clock.variance_time import Clock
from lovcli.localvol.model import SolverError
from lovcli.localvol.vanillas import Quotes
from lovcli.market.chain import ChainFacts
from lovcli.market.curves import Carry
from lovcli.market.settings import Earnings

WeightSource = Literal["given", "fitted", "calendar time"]

_YEARS_PAST_THE_CHAIN = 1.0  # so that a contract past the last expiry still has its earnings
# Student's t for log-variance: a period's vol may be 6% off its neighbours' for no known cause, and
# four degrees of freedom is the usual choice for a robust fit.
_NOISE, _DEGREES_OF_FREEDOM = 0.12, 4.0
_LEVEL_VOL = 0.2  # of log-level, as the maturity grows by a factor of e: a tenth of the vol
# An event's size enters as x = log(1 + size / small). The prior only settles what the expiries
# leave open: it has events about as large as each other, and as a large company's results.
_SMALL_EVENT, _USUAL_EVENT = 5 * ONE_DAY, 15 * ONE_DAY
_EVENT_STD, _MEAN_EVENT_STD = 1.5, 2.0  # of x: factors of 4 and 7, so weak
_MAX_FITTED_ERROR = 1.0  # of x: a standard error well under the prior's comes from the quotes
# Twice the log-likelihood by which a weight must beat calendar time: one chance in seventy.
_MIN_LIKELIHOOD_RATIO = 6.0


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
    """Of each event's x."""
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
        self._noise = np.hypot(_NOISE, periods.errors)
        self._steps = _LEVEL_VOL * np.sqrt(np.diff(np.log(edges[:-1] + edges[1:])))

    def solve(self, weight: float | None) -> _Solution:
        """With that weight, or with the best one."""
        from scipy.optimize import least_squares  # slow to import

        n_levels, n_events = self._event_shares.shape
        usual = np.full(n_events, np.log1p(_USUAL_EVENT / _SMALL_EVENT))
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

        found = least_squares(residuals, start, bounds=(lowest, highest), ftol=1e-5)
        if not found.success:
            raise SolverError(f"The fit of variance time did not converge. {found.message}")
        slopes = np.asarray(found.jac, float)
        errors = np.sqrt(np.diag(np.linalg.pinv(slopes.T @ slopes)))[events]
        sizes = _SMALL_EVENT * np.expm1(found.x[events])
        return _Solution(
            float(found.x[-1]) if weight is None else weight, sizes, errors, 2 * found.cost
        )

    def without_unseen_events(self, found: _Solution) -> _Solution:
        """With no event, if the quotes leave no room for any that they span.

        The noise allows a level to be off by chance, and so would let the prior hide a few days'
        variance in a flat term structure. An event has room if its period's level is above that of
        either nearest period without one, or if the spreads could hide a small event.
        """
        has_event = self._event_shares.any(axis=1)
        plain = np.flatnonzero(~has_event)
        if not (has_event.any() and len(plain)):
            return found
        spans = self._spans(found.weight)
        levels = self._periods.variances / spans
        for n in np.flatnonzero(has_event):
            beside = [*plain[plain < n][-1:], *plain[plain > n][:1]]
            room = spans[n] * (levels[n] / levels[beside].min() - 1)
            if room > ONE_DAY or spans[n] * self._periods.errors[n] > _SMALL_EVENT:
                return found
        is_spanned = self._event_shares.any(axis=0)
        return found._replace(sizes=0 * found.sizes, errors=np.where(is_spanned, 0, found.errors))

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
