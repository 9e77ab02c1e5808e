"""Local-volatility Greeks of calls and puts, and the conventions that all Greeks follow."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lovcli.arrays import Floats
from lovcli.localvol.backward import expiry_grids, values_today
from lovcli.localvol.model import LocalVol
from lovcli.localvol.prices import REFINEMENT, PdePrices, assemble_prices
from lovcli.localvol.scheme import apply_stencil, build_steps
from lovcli.localvol.surface import Surface
from lovcli.localvol.vanillas import Vanillas

VOL_POINT = 0.01
DAY = 1 / 365
_VOL_BUMP = 1e-4


class Greeks(NamedTuple):
    """In money for one contract on one share: (contracts,).

    Delta and gamma move the spot with the surface fixed in strike. Vega adds one point to the
    local vol everywhere. Theta is the rate a calendar day at which value changes if the spot stays.
    """

    delta: Floats
    gamma: Floats
    vega: Floats
    theta: Floats


@dataclass(frozen=True)
class _Shifted(Surface):
    shift: float

    def variance(self, start: Floats, end: Floats, spots: Floats) -> Floats:
        return (np.sqrt(super().variance(start, end, spots)) + self.shift) ** 2


def with_vol_shift(model: LocalVol, shift: float) -> LocalVol:
    """The model with `shift` added to the local vol at every time and spot."""
    old = model.surface
    surface = _Shifted(old.expiries, old.log_vols, old.centre, old.drift, old.width, shift)
    return replace(model, surface=surface)


def pde_greeks(model: LocalVol, options: Vanillas) -> tuple[PdePrices, Greeks]:
    """The prices that `pde_prices` gives, and Greeks read off the same backward sweeps."""
    options = replace(options, american=options.may_exercise_early(model.carry))
    found = np.zeros((4, len(options)))
    for rows in options.by_expiry():
        found[:, rows] = _one_expiry(model, options[rows])
    value, by_log_spot, convexity, by_vol = found
    prices = assemble_prices(model, options, value[options.american])

    # The PDE itself gives theta, except for an option that is exercised now.
    carry, now = model.carry, np.zeros(1)
    variance = model.surface.variance(now, now, np.array([carry.spot]))[0, 0]
    drift = carry.rates[0] - carry.yields[0]
    theta = carry.rates[0] * prices.price - drift * by_log_spot - variance * convexity
    intrinsic = options.payoff(np.array([carry.spot]))[:, 0]
    theta[options.american & (intrinsic > 0) & (prices.price < intrinsic + 1e-9 * carry.spot)] = 0.0
    delta, gamma = by_log_spot / carry.spot, 2 * convexity / carry.spot**2
    return prices, Greeks(delta, gamma, by_vol * VOL_POINT, theta * DAY)


def _one_expiry(model: LocalVol, options: Vanillas) -> Floats:
    """V, S·V_S, ½S²·V_SS and ∂V/∂σ: (4, options)."""
    found = []
    for refinement in (2 * REFINEMENT, REFINEMENT):
        grid, timeline = expiry_grids(model, options.t[0], refinement)
        values = values_today(grid, list(build_steps(model, grid, timeline)), options)
        stencils = (grid.slope_stencil, grid.convexity_stencil)
        rows = [values, *(apply_stencil(stencil, values) for stencil in stencils)]
        found.append(np.array(rows)[:, :, grid.origin])
    fine, coarse = found
    bumped_steps = list(build_steps(with_vol_shift(model, _VOL_BUMP), grid, timeline))
    by_vol = (values_today(grid, bumped_steps, options)[:, grid.origin] - coarse[0]) / _VOL_BUMP
    value, slope, _ = 2 * fine - coarse
    # Gamma jumps at the exercise boundary, where extrapolating it would overshoot.
    return np.array([value, slope, np.maximum(fine[2], 0.0), by_vol])
