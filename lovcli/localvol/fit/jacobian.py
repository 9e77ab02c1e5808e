"""Cheap prices of fixed options, and ∂price/∂parameters in the form that its structure allows.

An expiry's quotes depend only on the slices up to the next one, and however many they are, they
move together in a few dozen ways. So an expiry is a block of low rank over the leading columns, and
nothing of the size quotes × parameters is ever formed.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.linalg.lapack import dpstrf

from lovcli.arrays import Flags, Floats, Indices
from lovcli.cores import in_threads, on_all_cores
from lovcli.localvol.model import LocalVol, require_finite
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

# A block's rank is a few dozen, so one with fewer rows gains nothing by being compressed.
_MIN_ROWS_TO_COMPRESS = 64
# Blocks enter the normal matrix this many at a time, since each addition is a pass over it.
_PANEL = 8


class Block(NamedTuple):
    """Some rows of the Jacobian as `left`·`right`: (rows, rank) and (rank, leading columns)."""

    rows: Indices
    left: Floats
    right: Floats

    def compressed(self, column_sizes: Floats, tolerance: float) -> "Block":
        """A truncated SVD: without singular values under `tolerance`, with columns so scaled."""
        if len(self.rows) <= _MIN_ROWS_TO_COMPRESS:
            return Block(self.rows, np.eye(len(self.rows)), self.left @ self.right)
        sized = self.right * column_sizes[: self.right.shape[1]]
        reached = self.left @ _root(sized @ sized.T).T
        squares, directions = eigh(reached.T @ reached, driver="evd", check_finite=False)
        kept = squares > max(tolerance**2, 1e-15 * squares.max(initial=0.0))
        basis = reached @ (directions[:, kept] / np.sqrt(squares[kept]))
        return Block(self.rows, basis, (basis.T @ self.left) @ self.right)


@dataclass(frozen=True)
class Jacobian:
    """Blocks in order of expiry, which between them hold each row once."""

    blocks: list[Block]
    shape: tuple[int, int]

    def of_columns(self, kept: Flags) -> "Jacobian":
        blocks = [b._replace(right=b.right[:, kept[: b.right.shape[1]]]) for b in self.blocks]
        return Jacobian(blocks, (self.shape[0], int(kept.sum())))

    def times(self, move: Floats) -> Floats:
        """J·move."""
        result = np.zeros(self.shape[0])
        for rows, left, right in self.blocks:
            result[rows] = left @ (right @ move[: right.shape[1]])
        return result

    def transpose_times(self, by_row: Floats) -> Floats:
        """by_row·J, for one vector or for several: (..., rows) -> (..., columns)."""
        result = np.zeros((*by_row.shape[:-1], self.shape[1]))
        for rows, left, right in self.blocks:
            result[..., : right.shape[1]] += by_row[..., rows] @ left @ right
        return result

    def normal(self, weights: Floats, base: Floats) -> Floats:
        """base + Jᵀ·diag(weights)·J."""
        result, roots = base.copy(), np.sqrt(weights)

        def of_panel(first: int) -> Floats:
            factors = []
            for rows, left, right in self.blocks[first : first + _PANEL]:
                weighted = roots[rows, None] * left
                factors.append(_root(weighted.T @ weighted) @ right)
            ends = np.cumsum([len(factor) for factor in factors])
            panel = np.zeros((ends[-1], max(factor.shape[1] for factor in factors)))
            for end, factor in zip(ends, factors, strict=True):
                panel[end - len(factor) : end, : factor.shape[1]] = factor
            return panel.T @ panel

        for product in in_threads(of_panel, range(0, len(self.blocks), _PANEL)[::-1]):
            result[: len(product), : len(product)] += product
        return result


def _root(gram: Floats) -> Floats:
    """R with RᵀR = gram and as few rows as its rank, by Cholesky's method with pivots."""
    if not gram.size:
        return gram
    # LAPACK's status is the same for a low rank, which is expected, as for a NaN, which it drops.
    require_finite("The fit's derivatives", gram)
    factor, pivots, rank, _ = dpstrf(gram)
    return np.asarray(np.triu(factor[:rank])[:, np.argsort(pivots)])


def _american_jacobian(
    model: LocalVol, options: Vanillas, grid: SpotGrid, timeline: Timeline
) -> Floats:
    """∂price/∂parameters of one expiry's options, up to the last slice that they depend on.

    It takes one more pass over the sweep. With p the discounted density of unexercised paths,

        dV = ∫∫ p·(dσ²·½S²·V_SS + (dr − dq)·S·V_S − dr·V) dS dt.

    The exercise boundary moves too, but it is optimal, so that costs nothing to first order.
    """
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
            density, multiplier_adjoint = step.after_drop(~exercised * density), 0 * density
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
        prices = np.zeros(len(self._options))
        if self._forward is not None:
            prices[self._european] = self._forward.prices(model)
        for rows, swept in self._by_expiry(prices_today, model):
            prices[rows] = swept
        return prices

    def blocks(self, model: LocalVol) -> Iterator[Block]:
        """∂price/∂parameters, an expiry at a time."""
        swept = {
            self._options.t[rows[0]]: Block(rows, np.eye(len(rows)), jacobian)
            for rows, jacobian in self._by_expiry(_american_jacobian, model)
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
