"""Risk to the quoted implied vols, as moves of the surface that the fit's Jacobian gives."""

from collections.abc import Sequence

import numpy as np

from lovcli.arrays import Floats
from lovcli.localvol.black import black_price, black_vega, implied_vol
from lovcli.localvol.greeks.bumps import VOL_POINT, Bump, along_log_vols, with_spot
from lovcli.localvol.greeks.response import surface_response
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.forward import ForwardSolver
from lovcli.localvol.settings import LocalVolSettings
from lovcli.localvol.vanillas import Quotes
from lovcli.risk.greeks import STICKY_STRIKE

# The PDE gives only vols to take vegas at, and differences on one grid, in which its error cancels.
_REFINEMENT = 1.5
_SPOT_BUMP = 1e-4  # of the spot; a central difference then errs by its square


def market_bumps(
    model: LocalVol, quotes: Quotes, settings: LocalVolSettings, expiries: Sequence[object] = ()
) -> dict[str, Bump]:
    """Market vega and the surface's share of the sticky-strike delta.

    `expiries` holds each quote's date, if there is to be a `vega_name` for each of them too.
    """
    options, carry = quotes.options, model.carry
    solver = ForwardSolver(model, options, _REFINEMENT)
    vols = implied_vol(carry, options, solver.prices(model))
    a_point = VOL_POINT * np.nan_to_num(black_vega(carry, options, vols))

    def mispricing(spot: float) -> Floats:
        """Black's prices at today's vols, less the model's with the local vol held."""
        moved = with_spot(model, spot)
        return np.nan_to_num(black_price(moved.carry, options, vols) - solver.prices(moved))

    step = _SPOT_BUMP * carry.spot
    moves = {
        "market_vega": a_point,
        STICKY_STRIKE: (mispricing(carry.spot + step) - mispricing(carry.spot - step)) / (2 * step),
    }
    felt_after, listed = {}, np.unique(options.t)
    for expiry in dict.fromkeys(expiries):
        rows = np.array(expiries) == expiry
        moves[vega_name(expiry)] = a_point * rows
        # Its slice is blended with the one before.
        felt_after[vega_name(expiry)] = np.append([0.0, 0.0], listed)[
            (listed < options.t[rows].min()).sum()
        ]
    changes = surface_response(model, quotes, settings, np.array(list(moves.values())))
    return {
        name: along_log_vols(model, change, felt_after.get(name, 0.0))
        for name, change in zip(moves, changes, strict=True)
    }


def no_vol_bumps(model: LocalVol, expiries: Sequence[object] = ()) -> dict[str, Bump]:
    """For a model that ignores the surface, and so has no risk to it."""
    names = ["vega", "market_vega", STICKY_STRIKE, *map(vega_name, expiries)]
    return dict.fromkeys(names, Bump(lambda units: model, 1.0, felt_after=np.inf))


def vega_name(expiry: object) -> str:
    return f"market_vega {expiry}"
