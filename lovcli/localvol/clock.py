"""Variance time τ(t), which runs slowly on closed days and fast on an earnings day.

Both t and τ are in years, and τ is linear between the clock's `times`. An ordinary week lasts as
long in one as in the other, so a vol on the clock reads like a calendar vol without its events.
"""

import datetime as dt
from dataclasses import dataclass, field

import numpy as np

from lovcli.arrays import Floats
from lovcli.market.calendar import DAY
from lovcli.market.chain import ChainFacts, Session
from lovcli.market.settings import Earnings

_INSTANT = 1e-9  # years: longer than rounding, and shorter than any step
ONE_DAY = 1 / 365
# The share of a trading day's variance that falls in the session, and not in the night before. It
# only matters on a half day, and on the day of quotes that were taken before the close.
_SESSION_SHARE = 0.75
# With no variance at all, the clock would have no inverse and a simulation nothing to divide by.
LEAST_WEIGHT = 1e-3


@dataclass(frozen=True)
class Clock:
    """The default is calendar time, exactly. After its last time any clock has dτ/dt = 1."""

    times: Floats = field(default_factory=lambda: np.zeros(1))
    lead: Floats = field(default_factory=lambda: np.zeros(1))
    """τ − t at each of `times`."""
    event_lead: Floats = field(default_factory=lambda: np.zeros(1))
    """The part of `lead` that events have added."""

    def elapsed(self, t: Floats | float) -> Floats:
        """τ(t)."""
        return np.asarray(t + np.interp(t, self.times, self.lead))

    def time_at(self, elapsed: Floats | float) -> Floats:
        """The t at which the clock shows that much."""
        return np.asarray(elapsed - np.interp(elapsed, self.times + self.lead, self.lead))

    def rate(self, start: Floats, end: Floats) -> Floats:
        """dτ/dt averaged over each step; for a step of no length, just after it."""
        end = np.maximum(end, start + _INSTANT)
        before, after = (np.interp(t, self.times, self.lead) for t in (start, end))
        return np.asarray(1 + (after - before) / (end - start))

    @property
    def breakpoints(self) -> Floats:
        """The times after now at which dτ/dt changes."""
        pace = self.rate(self.times, np.append(self.times[1:], self.times[-1] + 1))
        return self.times[1:][np.abs(np.diff(pace)) > 1e-6]

    @property
    def without_events(self) -> "Clock":
        """Trading time, in which an earnings day is a day like any other."""
        return Clock(self.times, self.lead - self.event_lead, np.zeros_like(self.times))

    @property
    def events(self) -> tuple[Floats, Floats, Floats]:
        """When each event starts and ends, and the variance time that it adds."""
        added = np.diff(self.event_lead)
        return self.times[:-1][added > 0], self.times[1:][added > 0], added[added > 0]

    def with_events(self, times: Floats, added: Floats) -> "Clock":
        """Return the clock with more events, which have `added` so much by each of `times`."""
        merged = np.union1d(self.times, times)
        more = np.interp(merged, times, added)
        lead, events = (np.interp(merged, self.times, y) for y in (self.lead, self.event_lead))
        return Clock(merged, lead + more, events + more)

    def evened_between(self, dates: Floats) -> "Clock":
        """The same τ at `dates` and the same events, with no weekly cycle in between."""
        dates = np.append(0.0, dates)
        even = Clock(dates, self.without_events.elapsed(dates) - dates, np.zeros(len(dates)))
        times = np.unique(np.hstack([0.0, *self.events[:2]]))
        return even.with_events(times, np.interp(times, self.times, self.event_lead))


@dataclass(frozen=True)
class Days:
    """Calendar days, of which the first may be under way. Times are years from the quotes."""

    edges: Floats
    """Now, then each day's usual close: (days + 1,)."""
    trading: Floats
    """The trading days that have passed by each edge, scaled to seven in an ordinary week."""
    open_share: float
    """Of the days in an ordinary week."""
    events: dict[Earnings, int]
    """The announcements to come, each with the day that trades on it."""

    @classmethod
    def ahead_of(cls, facts: ChainFacts, years: float) -> "Days":
        first = facts.quote_date if facts.years_to(facts.quote_date) > 0 else facts.quote_date + DAY
        count = int(np.ceil(years / ONE_DAY))
        edges = np.append(0.0, facts.years_to(first) + np.arange(count) * ONE_DAY)
        last = first + (count - 1) * DAY
        sessions = facts.sessions(last)
        shares = np.zeros(count)
        shares[[(session.day - first).days for session in sessions]] = list(map(_share, sessions))
        open_share = round(7 * len(sessions) / count) / 7
        events: dict[int, Earnings] = {}
        for earnings in (e for e in facts.earnings if facts.quote_date <= e.date <= last):
            day = reaction_day(facts, earnings)
            if facts.years_to(day, at_open=True) > 0 and day <= last:
                events.setdefault((day - first).days, earnings)
        trading = np.append(0.0, np.cumsum(shares)) * ONE_DAY / open_share
        return cls(edges, trading, open_share, {earnings: n for n, earnings in events.items()})

    def trading_part(self, closed_day_weight: float) -> float:
        """Without events, the clock is this much trading time, and calendar time for the rest."""
        by_trading = (1 - closed_day_weight) * self.open_share
        return by_trading / (by_trading + closed_day_weight)

    def clock(self, closed_day_weight: float, event_years: Floats) -> Clock:
        """With that much variance time added to the day of each of the `events`."""
        added = np.zeros(len(self.edges))
        added[[n + 1 for n in self.events.values()]] = event_years
        part = self.trading_part(max(closed_day_weight, LEAST_WEIGHT))
        event_lead = np.cumsum(added)
        lead = part * (self.trading - self.edges) + event_lead
        kept = np.isin(self.edges, np.append(0.0, Clock(self.edges, lead, event_lead).breakpoints))
        return Clock(self.edges[kept], lead[kept], event_lead[kept])


def reaction_day(facts: ChainFacts, earnings: Earnings) -> dt.date:
    """The first day that trades on the news."""
    day = earnings.date if earnings.before_open else earnings.date + DAY
    while not facts.exchange.is_open(day):
        day += DAY
    return day


def _share(session: Session) -> float:
    """What is left of this day's variance, as a share of a full trading day's."""
    hours = session.closes - session.opens
    in_session = max(_SESSION_SHARE, hours / ONE_DAY)
    if session.opens > 0:
        return 1 - in_session * (1 - session.length)
    return in_session * session.length * session.closes / hours
