"""The particle method's bias in European prices, which a centred model should leave alone."""

import numpy as np

from lovcli.arrays import Floats
from lovcli.engine.simulation import Paths
from lovcli.localvol.vanillas import Vanillas
from lovcli.pricing.controlled import build_controls, integral_to_expiry

# Strikes in standard deviations, and expiries: 42 options, which fit in one block of controls.
_DEVIATIONS = np.linspace(-1.5, 1.5, 7)
_MAX_EXPIRIES = 6


def european_shifts(paths: Paths, expiries: Floats) -> Floats:
    """Model less local-vol prices, in money, of seven strikes on each of up to six expiries."""
    grid = paths.grid
    chosen = expiries[np.unique(np.linspace(len(expiries) - 1, 0, _MAX_EXPIRIES).astype(int))]
    t = np.repeat(chosen, len(_DEVIATIONS))
    distance = np.outer(grid.deviation[grid.timeline.index(chosen)], _DEVIATIONS).ravel()
    strikes = grid.local_vol.carry.forward(t) * np.exp(distance)
    options = Vanillas(t, strikes, -np.ones(len(t)), np.zeros(len(t), bool))
    shifts = np.zeros(len(options))
    for rows, controls in build_controls(grid, options):
        shifts[rows] = integral_to_expiry(controls.european_gamma, paths).mean(dim=0).cpu().numpy()
    return shifts
