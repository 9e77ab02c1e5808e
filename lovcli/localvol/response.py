"""How a refit would move the surface if the quotes moved, to first order and with the carry held.

With J = ∂price/∂θ, weights W and the fit's roughness penalty R, a move m of the quotes gives

    δθ = (JᵀWJ + ε·R)⁻¹·JᵀW·m.

The fit itself lets a price drift within its spread for the sake of smoothness, which a hedge must
not count on. So W measures every quote in vol, and ε only settles what no quote sees.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from lovcli.arrays import Floats
from lovcli.localvol.forward import ForwardSolver
from lovcli.localvol.model import LocalVol
from lovcli.localvol.objective import build_penalty
from lovcli.localvol.settings import LocalVolSettings
from lovcli.localvol.vanillas import Quotes

_REFINEMENT = 1.0
_SMOOTHING = 1e-5
# A quote with less vega than this share of its expiry's largest is weighted as if it had that much.
_LEAST_VEGA = 0.02


def surface_response(
    model: LocalVol, quotes: Quotes, settings: LocalVolSettings, moves: Floats
) -> Floats:
    """The change in `log_vols` for each row of `moves`, which is in money.

    (scenarios, quotes) -> (scenarios, expiries, knots). A move is that of the quote's European
    twin, whose price its implied vol is read from. Quotes that `settings.fit_to` keeps from shaping
    the surface are given no weight.
    """
    options, vols = quotes.options, slice(model.first_vol_column, None)
    jacobian = ForwardSolver(model, options, _REFINEMENT).jacobian(model)[:, vols]
    vega = jacobian.sum(axis=1)
    for rows in options.by_expiry():
        vega[rows] = np.maximum(vega[rows], _LEAST_VEGA * vega[rows].max())
    weights = ((options.sign > 0) | (settings.fit_to == "all")) / (vega**2 + quotes.half_spread**2)
    roughness = build_penalty(model, settings.smoothness, stay_near_start=False).matrix[vols, vols]
    factor = cho_factor(jacobian.T * weights @ jacobian + _SMOOTHING * roughness)
    changes = cho_solve(factor, jacobian.T @ (weights * moves).T).T
    return np.asarray(changes.reshape(len(moves), *model.surface.log_vols.shape))
