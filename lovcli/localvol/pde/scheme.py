"""One time step of the pricing PDE  ∂V/∂t + L·V = r·V,  L = ½σ²S²·∂²/∂S² + (r − q)·S·∂/∂S.

The step is Lawson and Swayne's: with A = I − b·Δt·L and b = 1 − 1/√2,

    V(t) = (1 + √2)·A⁻²·V(t + Δt) − √2·A⁻¹·V(t + Δt).

It is second order and, unlike Crank-Nicolson, damps kinks, so payoffs, dividends and a point mass
need no special first steps. Values are (rows, nodes): all rows share one tridiagonal A.
"""

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg.lapack import dgtsv
from scipy.sparse import csr_array

from lovcli.arrays import Floats
from lovcli.localvol.model import LocalVol, SolverError, require_finite
from lovcli.localvol.pde.grids import SpotGrid, Timeline

Side = Literal["N", "T"]
"""A matrix, which takes values backward, or its transpose, which takes chances forward."""

STAGE = 1 - math.sqrt(0.5)  # b
FIRST_WEIGHT = -math.sqrt(2.0)
SECOND_WEIGHT = 1 + math.sqrt(2.0)
_MANY_ROWS = 1.5  # rows for each node: beyond it, a dense product beats the eliminations
_STEPS_AT_ONCE = 128  # their coefficients then stay in the cache


class PdeStep(NamedTuple):
    """A step's dates, discount factor, matrix A and dividend, if one is paid at its end.

    `drop` maps values just after the dividend to values just before it. `exposure` is the years
    of the step in each interval of the rate and yield curves. `scale` is the grid's at the start.
    """

    start: float
    end: float
    discount: float
    exposure: Floats
    diagonals: tuple[Floats, Floats, Floats]
    drop: "csr_array[np.float64] | None"
    scale: float = 1.0

    @property
    def length(self) -> float:
        return self.end - self.start

    def solve(self, rows: Floats, side: Side = "N") -> Floats:
        """A⁻¹ applied to each row, or its transpose, which moves probabilities forward."""
        below, at, above = self.diagonals if side == "N" else self.diagonals[::-1]
        # Factorising afresh beats reusing factors: LAPACK then eliminates in all rows at once.
        *_, solution, info = dgtsv(below, at, above, rows.T)
        if info:  # LAPACK then leaves finite numbers that solve nothing
            raise SolverError(f"The PDE's matrix is singular at t = {self.start:.4g}.")
        return np.asarray(solution.T)

    def expectation(self, rows: Floats, side: Side = "N") -> Floats:
        """The whole step, undiscounted and without its dividend; or its transpose."""
        nodes = rows.shape[1]
        if len(rows) > _MANY_ROWS * nodes:
            return rows @ self.expectation(np.eye(nodes), side)
        first = self.solve(rows, side)
        return np.asarray(FIRST_WEIGHT * first + SECOND_WEIGHT * self.solve(first, side))

    def absorbing_outside(self, alive: Floats) -> "PdeStep":
        """The step in which a node that is not `alive`, (nodes,) of 0 or 1, keeps its value."""
        below, at, above = self.diagonals
        diagonals = below * alive[1:], np.where(alive, at, 1.0), above * alive[:-1]
        return self._replace(diagonals=diagonals)

    def before_drop(self, values: Floats) -> Floats:
        """Values just before the step's dividend, from those just after it."""
        return values if self.drop is None else np.asarray((self.drop @ values.T).T)

    def after_drop(self, densities: Floats) -> Floats:
        """Its transpose: probabilities just after the dividend, from those just before it."""
        return densities if self.drop is None else np.asarray(densities @ self.drop)


def build_steps(model: LocalVol, grid: SpotGrid, timeline: Timeline) -> list[PdeStep]:
    """The steps of a timeline, in order."""
    carry, times, lengths = model.carry, timeline.times, timeline.steps[:, None]
    exposures = np.diff(carry.exposure(times), axis=0)
    discounts = np.exp(-exposures @ carry.rates)
    # Nodes that move take that much out of the drift; at a dividend they jump with the drop.
    scales = grid.scale(times)
    moves = np.where(timeline.dividends, 1, scales[1:] / scales[:-1])
    growth = np.exp(exposures @ (carry.rates - carry.yields)) / moves
    drift = _exponent_giving(growth)[:, None] / lengths
    # Central differences give negative probabilities where drift dominates diffusion, so the
    # variance is floored to keep the cell Péclet number within bounds.
    variance = np.maximum(
        model.surface.variance(*step_points(grid, timeline)), np.abs(drift) * grid.spacing
    )
    below, at, above = (
        -STAGE * lengths * (variance * convexity + drift * slope)
        for convexity, slope in zip(grid.convexity_stencil, grid.slope_stencil, strict=True)
    )
    at += 1.0
    # LAPACK reports no NaN. Every coefficient has a part in the diagonal or in the discounts.
    require_finite("The PDE's coefficients", at, discounts)
    diagonals = zip(below[:, 1:], at, above[:, :-1], strict=True)
    drops = (
        _drop(grid, (grid.nodes * scales[n] - dividend) / scales[n + 1]) if dividend else None
        for n, dividend in enumerate(timeline.dividends.tolist())
    )
    dates = times[:-1].tolist(), times[1:].tolist()
    return list(
        map(PdeStep, *dates, discounts.tolist(), exposures, diagonals, drops, scales.tolist())
    )


def steps_in_turn(
    model: LocalVol, grid: SpotGrid, timeline: Timeline, backward: bool
) -> Iterator[tuple[int, PdeStep]]:
    """The same steps with their numbers, in memory that does not grow with them."""
    order = -1 if backward else 1
    for first in range(0, timeline.n_steps, _STEPS_AT_ONCE)[::order]:
        last = first + _STEPS_AT_ONCE
        part = Timeline(timeline.times[first : last + 1], timeline.dividends[first:last])
        yield from list(enumerate(build_steps(model, grid, part), first))[::order]


def step_points(grid: SpotGrid, timeline: Timeline) -> tuple[Floats, Floats, Floats]:
    """Each step's start and end, and the spots at which it reads the surface."""
    start, end = timeline.times[:-1], timeline.times[1:]
    if grid.follows is None:
        return start, end, grid.nodes
    return start, end, np.outer(grid.scale((start + end) / 2), grid.nodes)


def _exponent_giving(growth: Floats) -> Floats:
    """The drift times Δt, close to log(growth), at which the scheme grows a forward exactly."""
    solved = (np.sqrt(FIRST_WEIGHT**2 + 4 * SECOND_WEIGHT * growth) - FIRST_WEIGHT) / 2
    return np.asarray((1 - SECOND_WEIGHT / solved) / STAGE)


def apply_stencil(stencil: Floats, rows: Floats) -> Floats:
    """A three-point operator applied to each row."""
    result = stencil[1] * rows
    result[..., 1:] += stencil[0, 1:] * rows[..., :-1]
    result[..., :-1] += stencil[2, :-1] * rows[..., 1:]
    return np.asarray(result)


def apply_transpose(stencil: Floats, rows: Floats) -> Floats:
    """The transpose of a three-point operator applied to each row."""
    result = stencil[1] * rows
    result[..., :-1] += stencil[0, 1:] * rows[..., 1:]
    result[..., 1:] += stencil[2, :-1] * rows[..., :-1]
    return np.asarray(result)


def cell_mean_of_positive_part(gain: Floats) -> Floats:
    """The mean of g₊ over each node's cell, with g linear there: g₊ + (w − |g|)₊² / 4w.

    w is the change of g over half a cell. At the nodes alone, the boundary would move in jumps of
    one cell, and a bumped Greek would be wrong to first order in the spacing.
    """
    half = np.maximum(np.abs(np.gradient(gain, axis=1)) / 2, np.finfo(float).tiny)
    return np.asarray(np.maximum(gain, 0) + np.maximum(half - np.abs(gain), 0) ** 2 / (4 * half))


def _drop(grid: SpotGrid, spots: Floats) -> "csr_array[np.float64]":
    """Cubic Lagrange weights at `spots`, and a line from the lowest nodes down to zero."""
    nodes, spots = grid.nodes, np.maximum(spots, 0.0)
    columns = np.clip(np.searchsorted(nodes, spots) - 2, 0, len(nodes) - 4)[:, None] + np.arange(4)
    near = nodes[columns]
    weights = np.ones(columns.shape)
    for node, other in np.argwhere(~np.eye(4, dtype=bool)):
        weights[:, node] *= (spots - near[:, other]) / (near[:, node] - near[:, other])
    outside = spots < nodes[0]
    share = (spots[outside] - nodes[0]) / (nodes[1] - nodes[0])
    weights[outside] = np.stack([1 - share, share, 0 * share, 0 * share], axis=1)
    row_starts = np.arange(0, weights.size + 1, 4)
    return csr_array((weights.ravel(), columns.ravel(), row_starts), shape=(len(nodes),) * 2)
