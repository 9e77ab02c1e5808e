"""Simulated Greeks, as finite differences between scenarios on common random numbers."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from lovcli.arrays import Flags, Floats
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.shocks import N_REPLICATES
from lovcli.localvol.greeks.bumps import (
    DAY,
    STICKY_STRIKE_GAMMA,
    Bumps,
    with_spot,
    without_dividends_until,
)
from lovcli.localvol.model import LocalVol
from lovcli.pricing.scenario import Scenario, first_day_deviation
from lovcli.progress import with_progress

Replicates = dict[str, Floats]
"""By name: (replicates, contracts)."""
ValuesIn = Callable[[Scenario, Flags], Floats]
"""The values in a scenario of some of the contracts: (replicates, those contracts)."""

_LARGEST_SPOT_BUMP = 0.2  # in log-spot, for a contract that has no date or level to limit it
# The surface that holds the quoted vols is a Taylor series, good for about a day's move.
_LARGEST_STICKY_STRIKE_BUMP = 0.02
# In standard deviations: near the mean size of a day's move, √(2/π), which the hedge has to cover.
_FIRST_DAY_SHOCK = 0.75
# Theta's delay, as a share of the first step, so that no date passes. And when paths rejoin, as a
# share of a contract's life: early, so that most of its fixings see the same path.
_DELAY, _REJOIN = 1 / 8, 1 / 4


class Difference(NamedTuple):
    """Σ weight × value in each scenario, for the contracts in `rows`."""

    name: str
    rows: Flags
    weights: dict[Scenario, float]


Part = tuple[Sequence[Difference], ValuesIn]
"""The differences that are wanted of one part of the contracts' values."""


def evaluate(parts: Sequence[Part], what: str) -> list[Replicates]:
    """Each scenario is simulated once, for all the parts and contracts that need it."""
    rows_in: dict[Scenario, dict[int, Flags]] = {}
    for part, (differences, _) in enumerate(parts):
        for _, rows, weights in differences:
            for scenario in weights if rows.any() else ():
                by_part = rows_in.setdefault(scenario, {})
                by_part[part] = by_part.get(part, rows) | rows

    def values_of_all(scenario: Scenario) -> dict[int, Floats]:
        return {part: parts[part][1](scenario, rows) for part, rows in rows_in[scenario].items()}

    # In order of size, so that the cores get equal shares.
    scenarios = sorted(rows_in, key=lambda each: sum(map(np.sum, rows_in[each].values())))
    values = dict(zip(scenarios, with_progress(values_of_all, scenarios, what), strict=True))

    def of_part(part: int, differences: Sequence[Difference]) -> Replicates:
        found = {each.name: np.zeros((N_REPLICATES, len(each.rows))) for each in differences}
        for name, rows, weights in differences:
            for each, weight in weights.items() if rows.any() else ():
                found[name][:, rows] += weight * values[each][part][:, rows[rows_in[each][part]]]
        return found

    return [of_part(part, differences) for part, (differences, _) in enumerate(parts)]


def by_spot(base: Scenario, widest: Floats) -> Iterator[Difference]:
    """Delta and gamma, given the most by which each contract's log-spot may be bumped."""
    today = base.today
    for bump, rows in _alike(np.minimum(widest, _LARGEST_SPOT_BUMP), within=2.0):
        gamma = _second_difference(base, partial(with_spot, today.local_vol), bump)
        (up, _, down), slope = gamma, 1 / (2 * math.sinh(bump) * today.spot)
        yield Difference("delta", rows, {up: slope, down: -slope})
        yield Difference("gamma", rows, gamma)


def by_spot_at_sticky_strike(
    base: Scenario, widest: Floats, lives: Floats, bumps: Bumps
) -> Iterator[Difference]:
    """The sticky-strike gamma, if it is wanted."""
    if bumps.sticky_strike is None:
        return
    for bump, rows in _alike(np.minimum(widest, _LARGEST_STICKY_STRIKE_BUMP), within=2.0):
        for life, own in _alike(lives * rows, within=4.0):
            gamma = _second_difference(base, bumps.sticky_strike(life), bump)
            yield Difference(STICKY_STRIKE_GAMMA, own, gamma)


def by_time_and_market(
    base: Scenario, lives: Floats, bumps: Bumps, multiple: float
) -> Iterator[Difference]:
    """Every other Greek, given each contract's years left and a multiple of the bumps' sizes."""
    today = base.today
    for name, bump in bumps.slopes.items():
        size = multiple * bump.size
        weights = {Scenario(today, bump.moved(size)): 1 / size, base: -1 / size}
        yield Difference(name, lives > bump.felt_after, weights)
    delay = _DELAY * _first_real_step(today)
    for life, rows in _alike(lives, within=4.0):
        later = Scenario(today, delay=delay, rejoin=_REJOIN * life)
        yield Difference("theta", rows, {later: DAY / delay, base: -DAY / delay})
        if bumps.next_close is not None:
            market = without_dividends_until(today.local_vol, bumps.next_close)
            later = Scenario(today, market, bumps.next_close, _REJOIN * life)
            yield Difference("overnight_theta", rows, {later: 1.0, base: -1.0})


def by_first_move(today: SimulationGrid, rows: Flags) -> Difference:
    """The model's own delta: the slope of tomorrow's value in tomorrow's spot."""
    slope = 1 / (2 * _FIRST_DAY_SHOCK * first_day_deviation(today) * today.spot)
    weights = {
        Scenario(today, first_day_shock=side * _FIRST_DAY_SHOCK): side * slope for side in (1, -1)
    }
    return Difference("model_delta", rows, weights)


def _second_difference(
    base: Scenario, market_at: Callable[[float], LocalVol], bump: float
) -> dict[Scenario, float]:
    """Gamma's weights on the scenario above, today's and the one below, in that order.

    In log-spot x prices are nearer to a parabola: Δ = V′/S and Γ = (V″ − V′)/S².
    """
    today = base.today
    up, down = (Scenario(today, market_at(today.spot * math.exp(x))) for x in (bump, -bump))
    # These stand for 1/2h and 1/h², and make it exact for a price that is linear in S.
    slope, curvature = 1 / (2 * math.sinh(bump)), 1 / (2 * math.cosh(bump) - 2)
    weights = {up: curvature - slope, base: -2 * curvature, down: curvature + slope}
    return {each: weight / today.spot**2 for each, weight in weights.items()}


def _first_real_step(grid: SimulationGrid) -> float:
    """A dividend's step does not count."""
    return float(grid.timeline.steps[np.argmax(grid.timeline.steps > 1e-6)])


def _alike(sizes: Floats, within: float) -> Iterator[tuple[float, Flags]]:
    """The positive sizes in groups `within` a factor of their least, which share scenarios."""
    left = sizes > 0
    while left.any():
        least = float(sizes[left].min())
        rows = left & (sizes < within * least)
        yield least, rows
        left = left & ~rows
