"""Local-volatility Greeks of calls and puts, and the conventions that all Greeks follow."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np

from lovcli.arrays import Floats
from lovcli.localvol.backward import ExpiryGrids, values_today
from lovcli.localvol.grids import SpotGrid, Timeline
from lovcli.localvol.model import LocalVol
from lovcli.localvol.prices import REFINEMENT, PdePrices, assemble_prices
from lovcli.localvol.scheme import PdeStep, apply_stencil, build_steps
from lovcli.localvol.surface import Surface
from lovcli.localvol.vanillas import Vanillas

VOL_POINT = 0.01
DAY = 1 / 365
_VOL_BUMP = 1e-4


@dataclass(frozen=True, kw_only=True)
class Greeks:
    """In money for one contract on one share: (contracts,).

    Delta and gamma move the spot with the surface fixed in strike. Vega adds one point to the
    local vol everywhere. Theta is the rate a calendar day at which value changes if the spot stays.
    """

    delta: Floats
    gamma: Floats
    vega: Floats
    theta: Floats

    @classmethod
    def zeros(cls, size: int) -> "Greeks":
        return cls(**{name: np.zeros(size) for name in GREEKS})

    def columns(self) -> dict[str, Floats]:
        return {name: getattr(self, name) for name in GREEKS}


GREEKS = tuple(field.name for field in fields(Greeks))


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
    options = options.with_exercise_that_matters(model.carry)
    values, greeks = np.zeros(len(options)), Greeks.zeros(len(options))
    for rows in options.by_expiry():
        grids = ExpiryGrids(model, options.t[rows[0]])
        values[rows], found = greeks_on_grids(model, options[rows], grids)
        for name, column in greeks.columns().items():
            column[rows] = getattr(found, name)
    return assemble_prices(model, options, values[options.american]), greeks


def greeks_on_grids(
    model: LocalVol,
    options: Vanillas,
    grids: Callable[[float], tuple[SpotGrid, Timeline]],
    steps_on: Callable[[LocalVol, SpotGrid, Timeline], list[PdeStep]] = build_steps,
) -> tuple[Floats, Greeks]:
    """Values and Greeks of options of one expiry, given the grids for each refinement."""
    found = []
    for refinement in (2 * REFINEMENT, REFINEMENT):
        grid, timeline = grids(refinement)
        values = values_today(grid, steps_on(model, grid, timeline), options)
        stencils = (grid.slope_stencil, grid.convexity_stencil)
        rows = [values, *(apply_stencil(stencil, values) for stencil in stencils)]
        found.append(np.array(rows)[:, :, grid.origin])
    fine, coarse = found
    # Gamma jumps at the exercise boundary, where extrapolating it would overshoot.
    (value, slope, _), convexity = 2 * fine - coarse, fine[2]
    bumped_steps = steps_on(with_vol_shift(model, _VOL_BUMP), grid, timeline)
    by_vol = (values_today(grid, bumped_steps, options)[:, grid.origin] - coarse[0]) / _VOL_BUMP

    # The PDE itself gives theta, except for an option that is exercised now.
    carry, now, spot = model.carry, np.zeros(1), np.array([grid.spot])
    variance = model.surface.variance(now, now, spot)[0, 0]
    theta = (
        carry.rates[0] * value - (carry.rates[0] - carry.yields[0]) * slope - variance * convexity
    )
    theta[options.american & (fine[0] <= options.payoff(spot)[:, 0])] = 0.0
    return value, Greeks(
        delta=slope / spot,
        gamma=2 * convexity / spot**2,
        vega=by_vol * VOL_POINT,
        theta=theta * DAY,
    )
