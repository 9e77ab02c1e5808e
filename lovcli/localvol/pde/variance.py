"""The variance that local vol is expected to accrue, by the backward PDE."""

import numpy as np

from lovcli.arrays import Floats
from lovcli.localvol.greeks.from_pde import BackwardProblem
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.grids import SpotGrid, Timeline
from lovcli.localvol.pde.scheme import build_steps
from lovcli.products.corridor_variance import CorridorVariance

_NODES, _STEPS = 233, 32


def variance_problem(model: LocalVol, contract: CorridorVariance) -> BackwardProblem:
    """Its payoff is linear in v = E[∫σ²·1{lower < X < upper} dt], and ∂v/∂t + L·v + σ² = 0."""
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
        variances = market.surface.variance(timeline.times[:-1], timeline.times[1:], grid.nodes)
        steps, accrued = build_steps(market, grid, timeline), np.zeros((1, grid.size))
        for step, variance in zip(steps[::-1], variances[::-1], strict=True):
            half = inside * variance * step.length / 2 * (step.start + step.length / 2 > start)
            accrued = step.expectation(step.before_drop(accrued) + half) + half
        return discount(market, timeline.times[0]) * contract.payoff(contract.a_year(accrued))

    accrues = not start and contract.lower < model.carry.spot < contract.upper
    a_unit = contract.a_year(1.0) - contract.a_year(0.0)
    return BackwardProblem(grids, solve, accrual=accrues * a_unit * discount(model, 0.0))
