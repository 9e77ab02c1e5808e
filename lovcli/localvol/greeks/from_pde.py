"""Local-volatility Greeks from the backward PDE, and the conventions that all Greeks follow.

Each is in money for one contract on one share. Delta and gamma move the spot with the surface
fixed in strike. Theta is the rate a calendar day at which value changes if the spot stays.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lovcli.arrays import Floats, Indices
from lovcli.localvol.greeks.bumps import DAY, STICKY_STRIKE_GAMMA, Bumps, paying
from lovcli.localvol.model import LocalVol, require_finite
from lovcli.localvol.pde.backward import ExpiryGrids, values_today
from lovcli.localvol.pde.grids import SpotGrid, Timeline
from lovcli.localvol.pde.prices import REFINEMENT, assemble_prices
from lovcli.localvol.pde.scheme import apply_stencil, build_steps
from lovcli.localvol.vanillas import PdePrices, Vanillas
from lovcli.progress import with_progress

Greeks = dict[str, Floats]
"""By name: (contracts,)."""

# A PDE has no noise, so its bumps can be this much smaller than a simulation's.
_BUMP_SCALE = 0.02
_INSTANT = 1e-9  # years: longer than rounding, and shorter than any step
# So many expiries within this ratio of each other share one sweep: the longest one's grid is then
# at most √1.5 too wide for the shortest, and four sweeps or more are saved.
_MIN_SHARING, _MAX_EXPIRY_RATIO = 5, 1.5


@dataclass(frozen=True)
class BackwardProblem:
    """Contracts that one backward sweep can value."""

    grids: Callable[[float], tuple[SpotGrid, Timeline]]
    """For each refinement."""
    solve: Callable[[LocalVol, SpotGrid, Timeline], Floats]
    """Their values on the timeline's first date, which need not be today: (contracts, nodes)."""
    exercise_value: Floats | float = -np.inf
    accrual: float = 0.0
    """What they earn a year at today's spot, for each unit of variance that it realises."""

    def values(self, model: LocalVol, refinement: float = REFINEMENT) -> Floats:
        """The sweep's error is first order in the refinement, so Richardson's rule removes it."""
        coarse, fine = (self._at_the_spot(model, n * refinement)[0] for n in (1, 2))
        return np.asarray(2 * fine - coarse)

    def values_and_greeks(self, model: LocalVol, bumps: Bumps) -> tuple[Floats, Greeks]:
        coarse, fine = (self._at_the_spot(model, n * REFINEMENT) for n in (1, 2))
        # Gamma jumps at the exercise boundary, where extrapolating it would overshoot.
        (value, slope, _), convexity = 2 * fine - coarse, fine[2]

        # The PDE itself gives theta, except for an option that is exercised now.
        carry, now = model.carry, np.zeros(1)
        variance = model.surface.variance(now, now, np.array([carry.spot]))[0, 0]
        drift = carry.rates[0] - carry.yields[0]
        theta = carry.rates[0] * value - drift * slope - variance * (convexity + self.accrual)
        greeks = {
            "delta": slope / carry.spot,
            "gamma": 2 * convexity / carry.spot**2,
            "theta": np.where(fine[0] <= self.exercise_value, 0.0, theta * DAY),
        }

        grid, timeline = self.grids(REFINEMENT)

        def change(market: LocalVol, dates: Timeline) -> Floats:
            nodes = grid.nodes * grid.scale(dates.times[:1])
            left = np.clip(np.searchsorted(nodes, grid.spot) - 1, 0, grid.size - 2)
            share = (grid.spot - nodes[left]) / (nodes[left + 1] - nodes[left])
            beside = self.solve(market, grid, dates)[:, left : left + 2]
            return np.asarray(beside @ [1 - share, share] - coarse[0])

        for name, bump in bumps.slopes.items():
            greeks[name] = np.zeros_like(value)
            if timeline.times[-1] > bump.felt_after:
                market = bump.moved(size := _BUMP_SCALE * bump.size)
                greeks[name] = change(market, paying(timeline, market.carry)) / size
        if bumps.next_close is not None:
            greeks["overnight_theta"] = change(model, _since(timeline, bumps.next_close))
        if bumps.sticky_strike:
            market_at = bumps.sticky_strike(float(timeline.times[-1]))
            greeks[STICKY_STRIKE_GAMMA] = self._gamma_along(market_at, coarse[0])
        return value, greeks

    def _gamma_along(self, market_at: Callable[[float], LocalVol], value: Floats) -> Floats:
        """The second difference over the spot's node and its neighbours, each in its own market."""
        grid, timeline = self.grids(REFINEMENT)
        nodes = grid.origin + np.array([-1, 1])
        down, up = (
            (self.solve(market_at(spot), grid, timeline)[:, node] - value) / (spot - grid.spot)
            for node, spot in zip(nodes, grid.nodes[nodes], strict=True)
        )
        return np.asarray(2 * (up - down) / np.diff(grid.nodes[nodes]))

    def _at_the_spot(self, model: LocalVol, refinement: float) -> Floats:
        """V, S·∂V/∂S and ½S²·∂²V/∂S²: (3, contracts)."""
        grid, timeline = self.grids(refinement)
        values = self.solve(model, grid, timeline)
        require_finite("The PDE's values", values)
        stencils = (grid.slope_stencil, grid.convexity_stencil)
        rows = [values, *(apply_stencil(stencil, values) for stencil in stencils)]
        return np.array(rows)[:, :, grid.origin]


def vanilla_problem(
    model: LocalVol, options: Vanillas, refinement: float = REFINEMENT
) -> BackwardProblem:
    """For options that come longest first, to be solved at this refinement and at twice it."""
    longest = ExpiryGrids(model, options.t[0], follow_forward=True)

    def shared_grids(wanted: float) -> tuple[SpotGrid, Timeline]:
        times = np.union1d(longest(refinement)[1].times, options.t)
        cut = np.linspace(times[:-1], times[1:], round(wanted / refinement) + 1).ravel()
        return longest(wanted)[0], Timeline.through(cut, model.carry)

    def solve(market: LocalVol, grid: SpotGrid, timeline: Timeline) -> Floats:
        return values_today(grid, build_steps(market, grid, timeline), options)

    intrinsic = options.payoff(np.array([model.carry.spot]))[:, 0]
    exercise_value = np.where(options.american, intrinsic, -np.inf)
    return BackwardProblem(shared_grids if np.ptp(options.t) else longest, solve, exercise_value)


def pde_greeks(
    model: LocalVol, options: Vanillas, bumps: Bumps | None = None
) -> tuple[PdePrices, pd.DataFrame]:
    """The prices that `pde_prices` gives, and Greeks read off the same backward sweeps."""
    options, bumps = options.with_exercise_that_matters(model.carry), bumps or Bumps.of(model)
    values, greeks = np.zeros(len(options)), Greeks()
    sweeps = list(_sweeps(options))
    solved = with_progress(
        lambda rows: vanilla_problem(model, options[rows]).values_and_greeks(model, bumps),
        sweeps,
        "PDEs for Greeks",
    )
    for rows, (sweep_values, sweep_greeks) in zip(sweeps, solved, strict=True):
        values[rows] = sweep_values
        for name, column in sweep_greeks.items():
            greeks.setdefault(name, np.zeros(len(options)))[rows] = column
    return assemble_prices(model, options, values[options.american]), pd.DataFrame(greeks)


def book_prices(model: LocalVol, options: Vanillas, refinement: float) -> Floats:
    """The same prices alone, on coarser grids if need be."""
    early = options[options.may_exercise_early(model.carry)]
    swept = np.zeros(len(early))
    for rows in _sweeps(early):
        swept[rows] = vanilla_problem(model, early[rows], refinement).values(model, refinement)
    return assemble_prices(model, options, swept, refinement).price


def _sweeps(options: Vanillas) -> Iterator[Indices]:
    """The rows of each sweep, longest first. An expiry has its own, unless many lie close to it."""
    expiries = options.by_expiry()[::-1]
    while expiries:
        shortest = options.t[expiries[0][0]] / _MAX_EXPIRY_RATIO
        near = sum(options.t[rows[0]] > shortest for rows in expiries)
        taken = near if near >= _MIN_SHARING else 1
        yield np.hstack(expiries[:taken])
        expiries = expiries[taken:]


def _since(timeline: Timeline, t: float) -> Timeline:
    """What is left of it at t. Past its end, that is the last instant."""
    t = min(t, timeline.times[-1] - 2 * _INSTANT)
    first = int(np.searchsorted(timeline.times, t + _INSTANT))
    return Timeline(np.append(t, timeline.times[first:]), timeline.dividends[first - 1 :])
