"""The deltas of many vanillas at once, with the local vol fixed in strike."""

import numpy as np

from lovcli.arrays import Floats
from lovcli.localvol.greeks.bumps import with_spot
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.prices import pde_prices
from lovcli.localvol.vanillas import Vanillas

_SPOT_BUMP = 1e-3  # of the spot: small against two weeks' deviation, large against a PDE's error


def local_vol_deltas(model: LocalVol, options: Vanillas) -> Floats:
    """Return the delta of each option, and of its European counterpart: (2, options)."""
    step = _SPOT_BUMP * model.carry.spot
    up, down = (
        np.array(pde_prices(with_spot(model, model.carry.spot + x), options)) for x in (step, -step)
    )
    return np.asarray((up - down) / (2 * step))
