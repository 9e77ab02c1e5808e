"""Events that a chain's expiries show, and that its clock lacks."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lovcli.arrays import Floats
from lovcli.localvol.clock.days import ONE_DAY
from lovcli.localvol.clock.term_structure import TermStructure
from lovcli.localvol.clock.variance_time import Clock
from lovcli.localvol.vanillas import Quotes
from lovcli.market.curves import Carry

# A period holds an event if it has this many times the variance that its neighbours suggest, and
# this much time's worth more. The first and the last have one neighbour, and may only be a slope.
# The ratio is about twice the noise that the clock's fit allows; three days is more than a weekend.
_MIN_RATIO, _MIN_RATIO_AT_ENDS, _LEAST_EVENT = 1.25, 2.0, 3 * ONE_DAY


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
