"""The variance that local vol is expected to accrue, by the backward PDE."""

from collections.abc import Sequence

import numpy as np

from lovcli.arrays import Floats
from lovcli.localvol.greeks.from_pde import BackwardProblem
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.grids import SpotGrid, Timeline
from lovcli.localvol.pde.scheme import PdeStep, build_steps
from lovcli.localvol.surface import Surface
from lovcli.products.variance import CorridorVariance

# At refinement 1. Finer than a vanilla's grid, since the source jumps at a corridor's edges.
_NODES, _STEPS = 233, 32


def expected_variance(
    surface: Surface, nodes: Floats, steps: Sequence[PdeStep], weights: Floats | float
) -> tuple[Floats, Floats]:
    """v(S) = E[∫w·σ² dt over the `steps` | S at their start], undiscounted.

    It solves ∂v/∂t + L·v + w·σ² = 0 on fixed `nodes`, with the source by the trapezoid rule. The
    `weights` w broadcast to (steps, nodes). Returns v, (nodes,), and what each step takes the
    expectation of, (steps, nodes): the variance still to come, by the spot at the step's end.
    """
    starts, ends = np.array([(step.start, step.end) for step in steps]).T
    halves = weights * surface.variance(starts, ends, nodes) * (ends - starts)[:, None] / 2
    value, to_come = np.zeros((1, len(nodes))), np.empty_like(halves)
    for n in reversed(range(len(steps))):
        value = steps[n].before_drop(value) + halves[n]
        to_come[n] = value[0]
        value = steps[n].expectation(value) + halves[n]
    return value[0], to_come


def variance_problem(model: LocalVol, contract: CorridorVariance) -> BackwardProblem:
    """A variance swap, whose payoff is linear in E[∫σ²·1{lower < S < upper} dt]."""
    start, end = contract.start, contract.t
    usual = SpotGrid.covering(model, end / 8, end, _NODES)

    def grids(refinement: float) -> tuple[SpotGrid, Timeline]:
        n_steps = round(_STEPS * refinement)
        early, even = end * np.linspace(0, 1, n_steps) ** 2, np.linspace(start, end, n_steps // 4)
        return usual.denser(refinement**0.5), Timeline.through(np.append(early, even), model.carry)

    def discount(market: LocalVol, since: float) -> float:
        now, paid = market.carry.discount(np.array([since, contract.paid or end]))
        return float(paid / now)

    def solve(market: LocalVol, grid: SpotGrid, timeline: Timeline) -> Floats:
        edges, cells = (contract.lower, contract.upper), np.gradient(grid.nodes)
        inside = np.subtract(*(np.clip((grid.nodes - x) / cells + 0.5, 0, 1) for x in edges))
        has_started = timeline.times[:-1] + timeline.steps / 2 > start
        steps = build_steps(market, grid, timeline)
        weights = np.where(has_started[:, None], inside, 0.0)
        accrued = expected_variance(market.surface, grid.nodes, steps, weights)[0][None]
        return discount(market, timeline.times[0]) * contract.on_variance_to_come(accrued)

    if start or not contract.lower < model.carry.spot < contract.upper:
        return BackwardProblem(grids, solve)
    return BackwardProblem(grids, solve, accrual=discount(model, 0.0) / contract.life)
