"""One simulation's prices, and their gradient in the model's coefficients.

With the paths and exercise times held, the controlled estimator ∫G·(σ² − σ²_loc)·dt is linear in
σ², and σ² is linear in the coefficients. What that leaves out, the paths' own response, is of
second order in the sensitivity.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from lovcli.arrays import Floats
from lovcli.cores import in_shares, on_all_cores
from lovcli.engine.device import to_numpy
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.lov import Lov
from lovcli.engine.sensitivities.knots import Knots
from lovcli.engine.simulation import walk
from lovcli.pricing.controlled import ControlBlocks, ControlTables

# The gradient costs far more a step than the price, and varies ever more slowly. So it is sampled
# on dates whose gaps grow to this share of the steps gone.
_SAMPLING_GAP = 0.1
_MANY_BLOCKS = 8  # their sums then cost more than the paths, which each core must simulate
# Of the local variance: under a third of ℓ's ceiling, and wide so that payoffs' jumps average out.
_BUMP = 0.15


@dataclass(frozen=True)
class Linearisation:
    """Shifts from the local-vol prices (options,), and their Jacobian (options, coefficients)."""

    shifts: Tensor
    jacobian: Tensor
    origin: Tensor

    def shifts_at(self, coefficients: Tensor) -> Tensor:
        return torch.addmv(self.shifts, self.jacobian, (coefficients - self.origin).flatten())


@torch.no_grad()
def linearise(
    model: Lov,
    grid: SimulationGrid,
    blocks: ControlBlocks,
    shocks: Tensor,
    with_jacobian: bool = True,
) -> Linearisation:
    """Simulate once, under the local-vol exercise rule, keeping nothing but the sums."""
    origin, tables = model.coefficients(), [controls for _, controls in blocks]
    sums = partial(_sums, model, grid, shocks, with_jacobian)
    found = in_shares(sums, tables) if len(tables) >= _MANY_BLOCKS else sums(tables)
    order = torch.from_numpy(np.argsort(np.hstack([rows for rows, _ in blocks]))).to(origin.device)
    held_today = torch.cat([controls.held_today for controls in tables]) / shocks.shape[-1]
    shifts, jacobian = (torch.cat(parts) for parts in zip(*found, strict=True))
    return Linearisation(
        (held_today * shifts)[order], (held_today[:, None] * jacobian)[order], origin
    )


def _sums(
    model: Lov,
    grid: SimulationGrid,
    shocks: Tensor,
    with_jacobian: bool,
    tables: Sequence[ControlTables],
) -> list[tuple[Tensor, Tensor]]:
    """Each block's shifts and Jacobian, summed over the paths."""
    origin, n_paths = model.coefficients(), shocks.shape[-1]
    quadrature = _quadrature_weights(grid.timeline.times) * with_jacobian
    time_weights = model.basis.time_weights(grid.tensor(grid.timeline.times[:-1]))
    totals = [_BlockSums(controls, n_paths, origin) for controls in tables]
    for n, step in enumerate(walk(model, grid, shocks, with_occupation=with_jacobian)):
        state = step.state
        node = state.node
        # The first column is σ² − σ²_loc itself, and the rest are its derivatives, which a
        # floored variance does not have.
        columns = (step.variance - state.local_variance)[:, None]
        if quadrature[n]:
            directions = model.directions(state, step.variance).masked_fill(
                step.floored[:, None], 0.0
            )
            columns = torch.cat([columns, directions], dim=1)
        by_node = columns.new_zeros(grid.spot_grid.size, columns.shape[1])
        if model.centred:
            by_node.index_add_(0, node, columns)
        for total in totals:
            if n < total.controls.n_steps:
                total.add(n, node, columns, by_node, float(quadrature[n]) * time_weights[n])
    return [(total.shifts, total.jacobian.flatten(1)) for total in totals]


@torch.no_grad()
def slopes_along_shapes(model: Lov, prices_under: Callable[[Lov], Floats]) -> tuple[Floats, Floats]:
    """Smooth shapes of ℓ (shapes, knots), and each price's slope along them (prices, shapes).

    They come from bumps, for prices that have no controlled estimator.
    """
    knots = model.basis
    assert isinstance(knots, Knots)
    values, shapes = model.coefficients().flatten(), knots.smooth_shapes()
    step = _BUMP / model.relative(torch.ones(())).item()
    base, *bumped = on_all_cores(
        lambda moved: prices_under(model.with_knot_values(knots, moved)),
        [values, *(values + step * shapes)],
    )
    return to_numpy(shapes), (np.array(bumped) - base).T / step


class _BlockSums:
    """Running sums over paths and dates for one block of options."""

    def __init__(self, controls: ControlTables, n_paths: int, coefficients: Tensor) -> None:
        n_options = len(controls.options)
        self.controls = controls
        self.shifts = coefficients.new_zeros(n_options)
        self.jacobian = coefficients.new_zeros(n_options, *coefficients.shape)
        self._alive = coefficients.new_ones(n_paths, n_options)

    def add(self, n: int, node: Tensor, columns: Tensor, by_node: Tensor, weights: Tensor) -> None:
        controls = self.controls
        self._alive *= (controls.margin[n] >= 0).float().index_select(0, node)
        gamma = controls.gamma[n].index_select(0, node).mul_(self._alive)
        sums = columns.T @ gamma - by_node.T @ controls.european_gamma[n]
        self.shifts += sums[0]
        if len(sums) > 1:
            self.jacobian.addcmul_(sums[1:].T[:, None, :], weights[:, None])


def _quadrature_weights(times: Floats) -> Floats:
    """Each step's weight in the gradient's time integral, in its own lengths; zero if skipped."""
    lengths = np.diff(times)
    counts = np.zeros(len(lengths))
    start = 0
    while start < len(lengths):
        stop = min(start + 1 + int(_SAMPLING_GAP * start), len(lengths))
        group = lengths[start:stop]
        # The middle step of the group, unless that is a dividend's instant.
        usual = np.flatnonzero(group > group.mean() / 2)
        chosen = usual[len(usual) // 2]
        counts[start + chosen] = group.sum() / group[chosen]
        start = stop
    return counts
