"""A model on a later day, and the surface that gives chosen implied vols: the markets that lie
between two days' fits."""

from dataclasses import replace

import numpy as np

from lovcli.arrays import Floats
from lovcli.localvol.black import black_price
from lovcli.localvol.clock import Clock
from lovcli.localvol.greeks.bumps import with_log_vols_moved
from lovcli.localvol.greeks.response import SurfaceResponse
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.forward import ForwardSolver
from lovcli.localvol.pde.prices import REFINEMENT
from lovcli.localvol.settings import LocalVolSettings
from lovcli.localvol.surface import Surface
from lovcli.localvol.vanillas import Quotes
from lovcli.market.calendar import AFTER_THE_CLOSE
from lovcli.market.curves import Carry

INSTANT = AFTER_THE_CLOSE / 10
"""Years: longer than rounding, and shorter than the wait for a dividend after the close."""

_MAX_JACOBIANS, _STEPS_A_JACOBIAN = 6, 3  # limits on work; a day's move takes one or two Jacobians
_LENGTHS = (1.0, 0.4, 0.1)  # of a step, tried in turn
_LEAST_GAIN = 0.05  # of the objective, under which a step or a new Jacobian is the last
_MAX_LOG_VOL_STEP = 0.7  # a factor of two in vol, over which no price is linear
# The root mean square of relative errors in vol at which to stop. It is worth under a hundredth of
# a day's decay of a one-year option.
_MATCHED = 1e-5


def rolled(model: LocalVol, years: float) -> LocalVol:
    """The same curves and local vols by date and level, seen so much later.

    The spot has only dropped by the cash dividends that have gone ex. An expiry must remain.
    """
    return LocalVol(_rolled_carry(model.carry, years), _rolled_surface(model.surface, years))


def rolled_quotes(quotes: Quotes, years: float) -> Quotes:
    """With their times counted from then. Some may have expired."""
    return replace(quotes, options=replace(quotes.options, t=quotes.options.t - years))


def with_implied_vols(
    start: LocalVol, quotes: Quotes, vols: Floats, settings: LocalVolSettings
) -> tuple[LocalVol, float]:
    """The nearest surface on which the quotes have these Black vols, and how near it comes.

    Gauss-Newton steps minimise mᵀWm + δθᵀεRδθ, with m the mispricing and the rest as in
    `SurfaceResponse`. The figure is the root mean square of the relative errors in vol. It is not
    zero where the vols would hold an arbitrage at this spot and carry.
    """
    solver = ForwardSolver(start, quotes.options, REFINEMENT)
    target = black_price(start.carry, quotes.options, vols)
    model, errors = start, np.nan_to_num(target - solver.prices(start))

    def moved(surface: Surface) -> Floats:
        return surface.log_vols - start.surface.log_vols

    def objective(model: LocalVol, errors: Floats) -> float:
        change = moved(model.surface).ravel()
        return float(response.weights @ errors**2 + change @ response.roughness @ change)

    for _ in range(_MAX_JACOBIANS):
        response = SurfaceResponse(model, quotes, settings)
        first = objective(model, errors)
        for _ in range(_STEPS_A_JACOBIAN):
            step, before = response.to(errors, moved(model.surface)), objective(model, errors)
            step = _MAX_LOG_VOL_STEP * np.tanh(step / _MAX_LOG_VOL_STEP)
            for length in _LENGTHS:
                trial = with_log_vols_moved(model, length * step)
                trial_errors = np.nan_to_num(target - solver.prices(trial))
                if objective(trial, trial_errors) < before:
                    model, errors = trial, trial_errors
                    break
            if objective(model, errors) > (1 - _LEAST_GAIN) * before:
                break
        error = float(np.sqrt(np.mean(response.weights * errors**2)))
        if error < _MATCHED or objective(model, errors) > first / 2:
            break
    return model, error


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
    middles = later.ends - np.diff(later.ends, prepend=0.0) / 2
    slices = [
        np.interp(np.log(later.spots_at_knots(t)), np.log(surface.spots_at_knots(t + years)), old)
        for t, old in zip(middles, surface.slices[(~live).sum() :], strict=True)
    ]
    fitted, long_end = np.split(np.array(slices), [live.sum()])
    return replace(later, log_vols=fitted).with_long_end(later.long_ends, long_end)
