"""How a refit would move the surface if the quotes moved, to first order and with the carry held.

With J = ∂price/∂θ, weights W and the fit's roughness penalty R, a move m of the quotes gives

    δθ = (JᵀWJ + ε·R)⁻¹·JᵀW·m.

The fit itself lets a price drift within its spread for the sake of smoothness, which a hedge must
not count on. So W measures every quote in vol, and ε only settles what no quote sees.
"""

import copy
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from lovcli.arrays import Flags, Floats
from lovcli.localvol.fit.jacobian import Block, Jacobian
from lovcli.localvol.fit.problem import build_penalty
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.forward import ForwardSolver
from lovcli.localvol.settings import LocalVolSettings
from lovcli.localvol.vanillas import Quotes

_REFINEMENT = 1.0  # only slopes are needed, which coarse grids give
_SMOOTHING = 1e-5  # ε: small, so that the quotes' moves are matched
# A quote with less vega than this share of its expiry's largest is weighted as if it had that much.
_LEAST_VEGA = 0.02
_NEGLIGIBLE = 1e-5  # of that largest vega: the Jacobian is truncated far below that floor


class SurfaceResponse:
    """One factorisation, for any number of moves.

    Quotes that `settings.fit_to` keeps from shaping the surface are given no weight.
    """

    def __init__(self, model: LocalVol, quotes: Quotes, settings: LocalVolSettings) -> None:
        options, vols = quotes.options, slice(model.first_vol_column, None)
        half_spread, n_vols = quotes.half_spread, model.surface.log_vols.size
        blocks, weights = [], ((options.sign > 0) | (settings.fit_to == "all")).astype(float)
        for rows, payoffs, tangents in ForwardSolver(model, options, _REFINEMENT).tangents(model):
            vega = payoffs @ tangents[:, vols].sum(axis=1)
            floored = np.maximum(vega, _LEAST_VEGA * vega.max())
            weights[rows] /= floored**2 + half_spread[rows] ** 2
            block = Block(rows, payoffs, tangents[:, vols])
            blocks.append(block.compressed(np.ones(n_vols), _NEGLIGIBLE * vega.max()))
        penalty = build_penalty(model, settings.smoothness, stay_near_start=False)
        self.weights, self.roughness = weights, _SMOOTHING * penalty.matrix[vols, vols]
        """W (quotes,) and ε·R (log-vols, log-vols)."""
        self._shape = model.surface.log_vols.shape
        self._jacobian = Jacobian(blocks, (len(quotes), n_vols))

    def holding_only(self, rows: Flags) -> "SurfaceResponse":
        """With the other quotes free to go where smoothness takes them."""
        other = copy.copy(self)
        other.weights = self.weights * rows
        vars(other).pop("_factor", None)
        return other

    def to(self, moves: Floats, moved_already: Floats | None = None) -> Floats:
        """The change in `log_vols` (expiries, knots) for a move of the quotes (quotes,).

        The move is in money, and is that of the de-Americanised price, which the quote's implied
        vol is read from. The roughness that is penalised includes any change `moved_already`.
        """
        pull = self._jacobian.transpose_times(self.weights * moves)
        if moved_already is not None:
            pull = pull - self.roughness @ moved_already.ravel()
        return np.asarray(cho_solve(self._factor, pull).reshape(self._shape))

    @cached_property
    def _factor(self) -> tuple[Floats, bool]:
        return cho_factor(self._jacobian.normal(self.weights, self.roughness), check_finite=False)
