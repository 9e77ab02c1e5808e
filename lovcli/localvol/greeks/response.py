"""How a refit would move the surface if the quotes moved, to first order and with the carry held.

With J = ∂price/∂θ, weights W and the fit's roughness penalty R, a move m of the quotes gives

    δθ = (JᵀWJ + ε·R)⁻¹·JᵀW·m.

The fit itself lets a price drift within its spread for the sake of smoothness, which a hedge must
not count on. So W measures every quote in vol, and ε only settles what no quote sees.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from lovcli.arrays import Floats
from lovcli.localvol.fit.jacobian import Block, Jacobian
from lovcli.localvol.fit.objective import build_penalty
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.forward import ForwardSolver
from lovcli.localvol.settings import LocalVolSettings
from lovcli.localvol.vanillas import Quotes

_REFINEMENT = 1.0  # only slopes are needed, which coarse grids give
_SMOOTHING = 1e-5  # ε: small, so that the quotes' moves are matched
# A quote with less vega than this share of its expiry's largest is weighted as if it had that much.
_LEAST_VEGA = 0.02
_NEGLIGIBLE = 1e-5  # of that largest vega: the Jacobian is truncated far below that floor


def surface_response(
    model: LocalVol, quotes: Quotes, settings: LocalVolSettings, moves: Floats
) -> Floats:
    """The change in `log_vols` for each row of `moves`, which is in money.

    (scenarios, quotes) -> (scenarios, expiries, knots). A move is that of the de-Americanised
    price, which the quote's implied vol is read from. Quotes that `settings.fit_to` keeps from
    shaping the surface are given no weight.
    """
    options, vols = quotes.options, slice(model.first_vol_column, None)
    half_spread, n_vols = quotes.half_spread, model.surface.log_vols.size
    blocks, weights = [], ((options.sign > 0) | (settings.fit_to == "all")).astype(float)
    for rows, payoffs, tangents in ForwardSolver(model, options, _REFINEMENT).tangents(model):
        vega = payoffs @ tangents[:, vols].sum(axis=1)
        weights[rows] /= np.maximum(vega, _LEAST_VEGA * vega.max()) ** 2 + half_spread[rows] ** 2
        block = Block(rows, payoffs, tangents[:, vols])
        blocks.append(block.compressed(np.ones(n_vols), _NEGLIGIBLE * vega.max()))
    jacobian = Jacobian(blocks, (len(quotes), n_vols))
    roughness = build_penalty(model, settings.smoothness, stay_near_start=False).matrix[vols, vols]
    factor = cho_factor(jacobian.normal(weights, _SMOOTHING * roughness), check_finite=False)
    changes = cho_solve(factor, jacobian.transpose_times(weights * moves).T).T
    return np.asarray(changes.reshape(len(moves), *model.surface.log_vols.shape))
