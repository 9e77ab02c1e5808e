"""Cheap prices of fixed options as the parameters change, with their Jacobian.

How American prices move with the parameters, from one more pass over the backward sweep.

With p the discounted density of paths that have not been exercised,

    dV = ∫∫ p·(dσ²·½S²·V_SS + (dr − dq)·S·V_S − dr·V) dS dt.

The exercise boundary moves too, but it is optimal, so that costs nothing to first order.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from lovcli.arrays import Flags, Floats, Indices
from lovcli.cores import on_all_cores
from lovcli.localvol.fit.jacobian import Block
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.backward import ExpiryGrids, prices_today, sweep
from lovcli.localvol.pde.forward import ForwardSolver
from lovcli.localvol.pde.grids import SpotGrid, Timeline
from lovcli.localvol.pde.scheme import (
    FIRST_WEIGHT,
    SECOND_WEIGHT,
    STAGE,
    apply_stencil,
    build_steps,
    step_points,
)
from lovcli.localvol.vanillas import Vanillas


def american_jacobian(
    model: LocalVol, options: Vanillas, grid: SpotGrid, timeline: Timeline
) -> Floats:
    """∂price/∂parameters of one expiry's options, up to the last slice that they depend on."""
    steps = build_steps(model, grid, timeline)
    gradients = list(model.surface.variance_gradients(*step_points(grid, timeline)))
    layers = list(sweep(grid, steps, options))[::-1]
    values = [layer.values for layer in layers] + [grid.smoothed_payoff(options)]
    jacobian = np.zeros((len(options), model.first_vol_column + gradients[-1][0].stop))
    jacobian[:, 0] = apply_stencil(grid.slope_stencil, values[0])[:, grid.origin] / grid.spot

    # The adjoints of V and of λ in the splitting, run in the order opposite to the sweep's.
    density, multiplier_adjoint = np.zeros_like(values[0]), np.zeros_like(values[0])
    density[:, grid.origin] = 1.0
    for n, step in enumerate(steps):
        exercised = layers[n].exercise_gain > 0
        if step.drop is not None:
            density, multiplier_adjoint = (
                step.after_drop(~exercised * density),
                0 * multiplier_adjoint,
            )
            continue
        held = np.where(exercised, -multiplier_adjoint / step.length, density)
        second = step.solve(SECOND_WEIGHT * held, "T")
        first = step.solve(FIRST_WEIGHT * held + second, "T")
        midway = STAGE * (first + second)
        density, multiplier_adjoint = step.discount * first, step.length * (midway - held)

        value = (values[n] + values[n + 1]) / 2
        by_drift = np.vecdot(midway, apply_stencil(grid.slope_stencil, value))
        by_discount = np.vecdot(density, values[n + 1])
        jacobian[:, model.rate_columns] += np.outer(by_drift - by_discount, step.exposure)
        jacobian[:, model.yield_columns] -= np.outer(by_drift, step.exposure)
        columns, gradient = gradients[n]
        by_variance = step.length * midway * apply_stencil(grid.convexity_stencil, value)
        jacobian[:, model.first_vol_column :][:, columns] += by_variance @ gradient.T
    return jacobian


class CoarsePricer:
    """The grids are chosen once, so that the prices' error barely changes from model to model.

    The options flagged in `swept` are priced by a backward sweep, and the rest by the forward PDE.
    """

    def __init__(self, model: LocalVol, options: Vanillas, swept: Flags, refinement: float) -> None:
        self._options, self._european = options, np.flatnonzero(~swept)
        self._forward = None if swept.all() else ForwardSolver(model, options[~swept], refinement)
        self._sweeps = []
        for rows in options.by_expiry():
            if swept[rows].any():
                grids = ExpiryGrids(model, options.t[rows[0]], follow_forward=True)
                self._sweeps.append((rows[swept[rows]], *grids(refinement)))

    def prices(self, model: LocalVol) -> Floats:
        """(options,)."""
        prices = np.zeros(len(self._options))
        if self._forward is not None:
            prices[self._european] = self._forward.prices(model)
        for rows, found in self._by_expiry(prices_today, model):
            prices[rows] = found
        return prices

    def blocks(self, model: LocalVol) -> Iterator[Block]:
        """∂price/∂parameters, an expiry at a time."""
        swept = {
            self._options.t[rows[0]]: Block(rows, np.eye(len(rows)), jacobian)
            for rows, jacobian in self._by_expiry(american_jacobian, model)
        }
        for rows, payoffs, tangents in self._forward.tangents(model) if self._forward else ():
            block = Block(self._european[rows], payoffs, tangents)
            american = swept.pop(self._options.t[block.rows[0]], None)
            yield block if american is None else _joined(block, american)
        yield from swept.values()

    def _by_expiry(
        self, solve: Callable[[LocalVol, Vanillas, SpotGrid, Timeline], Floats], model: LocalVol
    ) -> list[tuple[Indices, Floats]]:
        def one(sweep: tuple[Indices, SpotGrid, Timeline]) -> tuple[Indices, Floats]:
            rows, chosen, timeline = sweep
            grid = replace(chosen, spot=model.carry.spot)
            return rows, solve(model, self._options[rows], grid, timeline)

        return on_all_cores(one, self._sweeps)


def _joined(european: Block, swept: Block) -> Block:
    parts = european.left @ european.right, swept.right
    rows = np.append(european.rows, swept.rows)
    right = np.zeros((len(rows), max(part.shape[1] for part in parts)))
    right[: len(european.rows), : parts[0].shape[1]] = parts[0]
    right[len(european.rows) :, : parts[1].shape[1]] = parts[1]
    return Block(rows, np.eye(len(rows)), right)
