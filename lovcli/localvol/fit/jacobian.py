"""∂price/∂parameters, kept in the form that its structure allows.

An expiry's quotes depend only on the slices up to the next one, and however many they are, they
move together in a few dozen ways. So an expiry is a block of low rank over the leading columns, and
nothing of the size quotes × parameters is ever formed.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.linalg.lapack import dpstrf

from lovcli.arrays import Flags, Floats, Indices
from lovcli.localvol.model import require_finite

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
        for first in range(0, len(self.blocks), _PANEL):
            factors = []
            for rows, left, right in self.blocks[first : first + _PANEL]:
                weighted = roots[rows, None] * left
                factors.append(_root(weighted.T @ weighted) @ right)
            ends = np.cumsum([len(factor) for factor in factors])
            panel = np.zeros((ends[-1], max(factor.shape[1] for factor in factors)))
            for end, factor in zip(ends, factors, strict=True):
                panel[end - len(factor) : end, : factor.shape[1]] = factor
            result[: panel.shape[1], : panel.shape[1]] += panel.T @ panel
        return result


def _root(gram: Floats) -> Floats:
    """R with RᵀR = gram and as few rows as its rank, by Cholesky's method with pivots."""
    if not gram.size:
        return gram
    # LAPACK's status is the same for a low rank, which is expected, as for a NaN, which it drops.
    require_finite("The fit's derivatives", gram)
    factor, pivots, rank, _ = dpstrf(gram)
    return np.asarray(np.triu(factor[:rank])[:, np.argsort(pivots)])
