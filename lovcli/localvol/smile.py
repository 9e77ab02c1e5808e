"""The Black vols that a local-volatility model gives European options."""

import numpy as np

from lovcli.arrays import Floats
from lovcli.localvol.black import implied_vol
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.forward import ForwardSolver
from lovcli.localvol.pde.prices import REFINEMENT
from lovcli.localvol.vanillas import Vanillas

# The skew is a central difference over this many standard deviations each side of the forward:
# wide enough to span several listed strikes, and narrow enough to miss the smile's curvature.
_SKEW_REACH = 0.25


def black_vols(
    model: LocalVol, t: Floats, strikes: Floats, refinement: float = REFINEMENT
) -> Floats:
    """At each pair of a time and a strike; NaN where the option has no time value."""
    signs = np.where(strikes < model.carry.forward(t), -1.0, 1.0)
    options = Vanillas(t, strikes, signs, np.zeros(len(t), bool))
    prices = ForwardSolver(model, options, refinement).prices(model)
    return implied_vol(model.carry, options, prices)


def at_the_money_skews(model: LocalVol, t: Floats) -> Floats:
    """∂(implied vol)/∂log K at the forward of each time, which may repeat: (times,)."""
    times, which = np.unique(t, return_inverse=True)
    reach = _SKEW_REACH * np.array([model.deviation(each) for each in times])
    strikes = model.carry.forward(times) * np.exp([-reach, reach])
    low, high = black_vols(model, np.tile(times, 2), strikes.ravel()).reshape(2, -1)
    return np.asarray(np.nan_to_num((high - low) / (2 * reach))[which])
