"""A model as it is seen on a later day."""

from dataclasses import replace

import numpy as np

from lovcli.localvol.clock import Clock
from lovcli.localvol.model import LocalVol
from lovcli.localvol.surface import Surface
from lovcli.market.calendar import AFTER_THE_CLOSE
from lovcli.market.curves import Carry

INSTANT = AFTER_THE_CLOSE / 10
"""Years: longer than rounding, and shorter than the wait for a dividend after the close."""


def rolled(model: LocalVol, years: float) -> LocalVol:
    """The same curves and local vols by date and level, seen so much later.

    The spot has only dropped by the cash dividends that have gone ex. An expiry must remain.
    """
    return LocalVol(_rolled_carry(model.carry, years), _rolled_surface(model.surface, years))


def _rolled_carry(carry: Carry, years: float) -> Carry:
    live, due = carry.knots > years + INSTANT, carry.dividend_times > years + INSTANT
    return Carry(
        carry.spot - float(carry.dividends[~due].sum()),
        carry.knots[live] - years,
        carry.rates[live],
        carry.yields[live],
        carry.dividend_times[due] - years,
        carry.dividends[due],
    )


def _rolled_surface(surface: Surface, years: float) -> Surface:
    clock, live = surface.clock, surface.expiries > years + INSTANT
    times = np.append(years, clock.times[clock.times > years + INSTANT])
    lead, events = (np.interp(times, clock.times, y) for y in (clock.lead, clock.event_lead))
    later = replace(
        surface,
        expiries=surface.expiries[live] - years,
        log_vols=surface.log_vols[live],
        centre=surface.centre * float(np.exp(surface.drift * years)),
        clock=Clock(times - years, lead - lead[0], events - events[0]),
        detour=surface.detour - [[years], [0.0]],
        long_ends=surface.long_ends - years,
    )
    # Knots stand at standard deviations from the forward, and those have narrowed.
    return surface.on_knots_of(later, years)
