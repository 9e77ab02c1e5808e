"""Variance time τ(t), which runs slowly on closed days and fast on an earnings day.

Both t and τ are in years, and τ is linear between the clock's `times`. An ordinary week lasts as
long in one as in the other, so a vol on the clock reads like a calendar vol without its events.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from lovcli.arrays import Floats

_INSTANT = 1e-9  # years: longer than rounding, and shorter than any step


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

    def evened_between(self, dates: Floats) -> "Clock":
        """The same τ at `dates` and the same events, with no weekly cycle in between."""
        dates = np.append(0.0, dates)
        in_event = np.diff(self.event_lead) > 0
        times = np.unique(np.hstack([dates, self.times[:-1][in_event], self.times[1:][in_event]]))
        events = np.interp(times, self.times, self.event_lead)
        rest = np.interp(times, dates, self.without_events.elapsed(dates) - dates)
        return replace(self, times=times, lead=rest + events, event_lead=events)
