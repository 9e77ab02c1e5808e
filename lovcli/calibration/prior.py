"""What is believed of the dynamics before any data, and the limits that they stay within."""

import numpy as np

from lovcli.arrays import Floats
from lovcli.engine.memory.dynamics import BASE, BENDS, MASS_WEIGHTS, TILTS, TREND_WEIGHTS, Dynamics

# In the order of `Dynamics.parameters`: the base; then pairs of trend weights, mass weights,
# bends, trend speeds, mass speeds, tilts, starting trends and starting masses.
_PAIRS = [1, 2, 2, 2, 2, 2, 2, 2, 2]
_LOWEST = np.repeat([0.01, -50, 0, -5, np.log(0.1), np.log(0.1), -1, -5, -2], _PAIRS)
_HIGHEST = np.repeat([10, 50, 10, 5, np.log(500), np.log(500), 1, 5, 2], _PAIRS)

ACROSS_UNDERLYINGS = np.array([0.15, 1.0, 0.4, 0.2, 0.2, 0.2, 0.2, 0.4, 0.4, 0.4, 0.4])
"""How far one underlying's real-world dynamics typically lie from the default."""
IN_MARKET_PRICES = np.array([0.2, 3, 1, *np.repeat([0.3, 0.7, 0.7, 0.7, 0.3, 1, 0.3], 2)])
"""How far the dynamics in prices lie from the real-world ones, and the start from a typical."""


def limits(n_parameters: int) -> tuple[Floats, Floats]:
    """Those of `model.pdv`, so that a fit can always be written down as settings."""
    return _LOWEST[:n_parameters], _HIGHEST[:n_parameters]


def in_vix_options(dynamics: Dynamics) -> Dynamics:
    """What to expect of VIX options, given the real-world dynamics.

    Their smiles are far steeper than closes would suggest: they price calm, and a lasting rise in
    vol after a large move. The sizes are rounded from fits to two days, in 2023 and 2026.
    """
    parameters = dynamics.parameters.copy()
    parameters[BASE] += 0.25
    parameters[TREND_WEIGHTS] += [-0.5, -0.75]
    parameters[BENDS] += [0.5, 1.5]
    parameters[TILTS] += [0.25, 0.25]
    return dynamics.with_parameters(parameters.clip(_LOWEST, _HIGHEST))


def without_memory(dynamics: Dynamics) -> Dynamics:
    """Local vol. A handful of quotes on contracts should move a model no further than they must."""
    parameters = dynamics.parameters.copy()
    parameters[BASE], parameters[TREND_WEIGHTS], parameters[MASS_WEIGHTS] = 1.0, 0.0, 0.0
    return dynamics.with_parameters(parameters)
