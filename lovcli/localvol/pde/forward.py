"""European prices of every strike and expiry from one pass of Dupire's forward equation.

The equation is solved in its density form, ∂p/∂t = Lᵀp with p = ∂²C/∂K², as the exact transpose of
the backward scheme. A price is then D(T)·Σᵢ pᵢ(T)·payoff(Sᵢ).
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lovcli.arrays import Floats, Indices
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.grids import SpotGrid, Timeline, subdivide
from lovcli.localvol.pde.scheme import (
    FIRST_WEIGHT,
    SECOND_WEIGHT,
    STAGE,
    PdeStep,
    apply_transpose,
    build_steps,
    step_points,
)
from lovcli.localvol.vanillas import Vanillas

# At refinement 1. One grid serves every expiry, so it has twice the nodes of a backward sweep's.
_NODES = 200
_STEPS_PER_E_FOLD = 4  # of variance time: the density widens by 13% in a step


class ForwardSolver:
    """Prices of fixed options under changing parameters, on grids chosen once.

    `refinement` multiplies the numbers of nodes and steps; the error falls with its square.
    """

    def __init__(self, model: LocalVol, options: Vanillas, refinement: float) -> None:
        expiries = np.unique(options.t)
        self._options = options
        # The grids resolve the surface's first expiry even if no option has it, since its wings can
        # hold huge local vols that later prices depend on.
        first = min(expiries[0], model.surface.expiries[0])
        self._grid = SpotGrid.covering(
            model, first, expiries[-1], int(_NODES * refinement), follow_forward=True
        )
        # Steps grow in proportion to the variance time, as the density's width does.
        clock = model.surface.clock
        ends, shortest = clock.elapsed(expiries), clock.elapsed(first)
        elapsed = np.append(0.0, np.geomspace(shortest / 100, ends[-1], 200))
        reading = _STEPS_PER_E_FOLD * refinement * np.log1p(8 * elapsed / shortest)
        times = clock.time_at(subdivide(ends, elapsed, reading))
        self._timeline = Timeline.through(times, model.carry)
        groups = options.by_expiry()
        self._rows_due = dict(zip(self._timeline.index(expiries), groups, strict=True))

    def prices(self, model: LocalVol) -> Floats:
        """European prices: (options,)."""
        grid = replace(self._grid, spot=model.carry.spot)
        density: Floats = np.zeros((1, grid.size))
        prices = np.zeros(len(self._options))
        density[0, grid.origin] = 1.0
        for n, step in enumerate(build_steps(model, grid, self._timeline), start=1):
            density = step.after_drop(step.expectation(density, "T"))
            if (rows := self._rows_due.get(n)) is not None:
                prices[rows] = grid.mean_payoffs(self._options[rows], density[0])
        return prices * model.carry.discount(self._options.t)

    def tangents(self, model: LocalVol) -> Iterator[tuple[Indices, Floats, Floats]]:
        """For each expiry its rows, and two factors whose product is their ∂price/∂parameters.

        They are the payoffs, (rows, nodes), and the discounted density's derivatives, (nodes,
        parameters). Those stop at the last slice that has touched the density.
        """
        grid = replace(self._grid, spot=model.carry.spot)
        # Row 0 of the state is the density; the others are its derivatives by each parameter.
        state = np.zeros((1 + len(model.parameters), grid.size))
        state[0, grid.origin] = 1.0
        state[1] = apply_transpose(grid.slope_stencil, state[0]) / grid.spot
        steps = build_steps(model, grid, self._timeline)
        gradients = model.surface.variance_gradients(*step_points(grid, self._timeline))
        for n, (step, (columns, gradient)) in enumerate(zip(steps, gradients, strict=True), 1):
            live = state[: 1 + model.first_vol_column + columns.stop]
            _advance(model, grid, step, live, columns, gradient)
            if (rows := self._rows_due.get(n)) is not None:
                options = self._options[rows]
                t = options.t[:1]
                tangents = live[1:].copy()
                tangents[model.rate_columns] -= model.carry.exposure(t).T * live[0]
                yield rows, grid.smoothed_payoff(options), model.carry.discount(t) * tangents.T


def _advance(
    model: LocalVol, grid: SpotGrid, step: PdeStep, state: Floats, columns: slice, gradient: Floats
) -> None:
    """Each stage p' = A⁻ᵀp has the tangent dp' = A⁻ᵀ(dp + b·Δt·dLᵀ·p'). Works in place."""
    first = step.solve(state[:1], "T")
    # What the step's drift, and then each of its log-vols, adds in each stage.
    early, late = (
        STAGE
        * np.vstack(
            [
                apply_transpose(grid.slope_stencil, density),
                apply_transpose(grid.convexity_stencil, step.length * density * gradient),
            ]
        )
        for density in (first, step.solve(first, "T"))
    )
    early = step.solve(early, "T")
    added = FIRST_WEIGHT * early + SECOND_WEIGHT * step.solve(early + late, "T")
    state[:] = step.expectation(state, "T")
    tangents, by_drift = state[1:], np.outer(step.exposure, added[0])
    tangents[model.rate_columns] += by_drift
    tangents[model.yield_columns] -= by_drift
    tangents[model.first_vol_column :][columns] += added[1:]
    if step.drop is not None:
        state[:] = step.after_drop(state)
