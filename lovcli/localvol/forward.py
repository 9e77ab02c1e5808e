"""European prices of every strike and expiry from one pass of Dupire's forward equation.

The equation is solved in its density form, ∂p/∂t = Lᵀp with p = ∂²C/∂K², as the exact transpose of
the backward scheme. A price is then D(T)·Σᵢ pᵢ(T)·payoff(Sᵢ).
"""

from dataclasses import replace

import numpy as np

from lovcli.arrays import Floats
from lovcli.localvol.grids import SpotGrid, Timeline, subdivide
from lovcli.localvol.model import LocalVol
from lovcli.localvol.scheme import (
    FIRST_WEIGHT,
    SECOND_WEIGHT,
    STAGE,
    PdeStep,
    apply_transpose,
    build_steps,
)
from lovcli.localvol.vanillas import Vanillas

_NODES = 200
_STEPS_PER_E_FOLD = 4


class ForwardSolver:
    """Prices of fixed options under changing parameters, on grids chosen once.

    `refinement` multiplies the numbers of nodes and steps; the error falls with its square.
    """

    def __init__(self, model: LocalVol, options: Vanillas, refinement: float) -> None:
        expiries = np.unique(options.t)
        self._options = options
        self._grid = SpotGrid.covering(model, expiries[0], expiries[-1], int(_NODES * refinement))
        # Steps grow in proportion to the variance time, as the density's width does.
        clock = model.surface.clock
        ends = clock.elapsed(expiries)
        elapsed = np.append(0.0, np.geomspace(ends[0] / 100, ends[-1], 200))
        reading = _STEPS_PER_E_FOLD * refinement * np.log1p(8 * elapsed / ends[0])
        times = clock.time_at(subdivide(ends, elapsed, reading))
        self._timeline = Timeline.through(times, model.carry)
        groups = options.by_expiry()
        self._rows_due = dict(zip(self._timeline.index(expiries), groups, strict=True))

    def prices(self, model: LocalVol) -> Floats:
        """European prices: (options,)."""
        return self._solve(model, with_tangents=False)[:, 0]

    def jacobian(self, model: LocalVol) -> Floats:
        """∂price/∂parameters: (options, parameters)."""
        solved = self._solve(model, with_tangents=True)
        prices, jacobian = solved[:, :1], solved[:, 1:]
        jacobian[:, model.rate_columns] -= prices * model.carry.exposure(self._options.t)
        return jacobian

    def _solve(self, model: LocalVol, with_tangents: bool) -> Floats:
        """Row 0 of the state is the density; the others are its derivatives by each parameter."""
        grid = replace(self._grid, spot=model.carry.spot)
        state = np.zeros((1 + with_tangents * len(model.parameters), grid.size))
        state[0, grid.origin] = 1.0
        if with_tangents:
            state[1] = apply_transpose(grid.slope_stencil, state[0]) / grid.spot
        solved = np.zeros((len(self._options), len(state)))
        for n, step in enumerate(build_steps(model, grid, self._timeline), start=1):
            if with_tangents:
                _advance_with_tangents(model, grid, step, state)
            else:
                state = step.expectation(state, "T")
            if step.drop is not None:
                state = np.ascontiguousarray(state @ step.drop)
            if (rows := self._rows_due.get(n)) is not None:
                solved[rows] = grid.smoothed_payoff(self._options[rows]) @ state.T
        return solved * model.carry.discount(self._options.t)[:, None]


def _advance_with_tangents(model: LocalVol, grid: SpotGrid, step: PdeStep, state: Floats) -> None:
    """Each stage p' = A⁻ᵀp has the tangent dp' = A⁻ᵀ(dp + b·Δt·dLᵀ·p'). Works in place."""
    columns, variance_gradient = model.surface.variance_gradient(step.start, step.end, grid.nodes)
    # Later slices have not touched the density yet, so their rows are still zero.
    live = state[: 1 + model.first_vol_column + columns.stop]

    def stage(rows: Floats) -> Floats:
        density = step.solve(rows[:1], "T")[0]
        tangents = rows[1:]
        push = STAGE * step.exposure[:, None] * apply_transpose(grid.slope_stencil, density)
        tangents[model.rate_columns] += push
        tangents[model.yield_columns] -= push
        tangents[model.first_vol_column :][columns] += apply_transpose(
            grid.convexity_stencil, STAGE * step.length * density * variance_gradient
        )
        return step.solve(rows, "T")

    first = stage(live)
    live[:] = FIRST_WEIGHT * first
    live += SECOND_WEIGHT * stage(first)
