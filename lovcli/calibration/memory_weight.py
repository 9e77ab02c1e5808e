"""Fit one number of the dynamics to the market: how much the memory counts.

It plays the part of the mixing weight in local stochastic volatility. At zero the model is local
vol, and at one it has the dynamics as given. A few quotes can determine that much, but not the
dynamics' thirteen parameters; and the sensitivity alone is too tightly bounded to replace it.
"""

import numpy as np

from lovcli.calibration.settings import CalibrationSettings
from lovcli.calibration.targets.simulated import PATH_MULTIPLE, SimulatedQuotes, robust_squares
from lovcli.cores import in_shares
from lovcli.engine.memory.dynamics import Dynamics
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.shocks import Stream, seeded
from lovcli.pricing.vix.pricer import VixPricer

# Prices are simulated at these weights, and are smooth enough to interpolate between them.
_SIMULATED = np.array([0.0, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0])
# The prior's standard deviation: a change of this size counts as one quote missed by its tolerance.
_PRIOR_SPREAD = 0.5
# Before its table, each VIX future must fall by this share of itself when the spot rises 1%. The
# table can add the rest without leaving the spreads.
_LEAST_FALL = 0.005


def fit_memory_weight(
    model: VolatilityModel,
    quotes: SimulatedQuotes,
    expected: float,
    settings: CalibrationSettings,
    seed: int,
) -> float:
    """The weight that best fits the quotes, given the prior's mean."""
    from scipy.interpolate import PchipInterpolator  # slow to import, and most runs have no quotes

    dynamics, generator = model.dynamics, seeded(seed, Stream.MEMORY_WEIGHT)
    assert dynamics is not None
    prices_under = quotes.on_common_shocks(model, PATH_MULTIPLE * settings.final_paths, generator)
    models = [model.with_dynamics(with_memory_weight(dynamics, weight)) for weight in _SIMULATED]
    prices = in_shares(lambda share: [prices_under(each) for each in share], models)
    weights = np.linspace(0, _SIMULATED[-1], 401)
    losses = robust_squares(quotes.errors(PchipInterpolator(_SIMULATED, prices)(weights)))
    return float(
        weights[np.argmin(losses.sum(axis=1) + ((weights - expected) / _PRIOR_SPREAD) ** 2)]
    )


def largest_memory_weight(
    model: VolatilityModel, pricer: VixPricer, settings: CalibrationSettings, seed: int
) -> float:
    """The largest weight, up to one, at which every VIX future falls as the spot rises.

    If the trends give more skew than the smiles have, centring offsets that with a vol that rises
    with the spot, and this outlasts the trends. It is one if even local vol's futures rise.
    """
    dynamics, n_paths = model.dynamics, PATH_MULTIPLE * settings.final_paths
    assert dynamics is not None
    weights, excesses = _SIMULATED[_SIMULATED <= 1][::-1], list[float]()
    for number, weight in enumerate(weights):
        other = model.with_dynamics(with_memory_weight(dynamics, weight))
        batches = pricer.batches(other, n_paths, seeded(seed, Stream.MEMORY_WEIGHT))
        slopes = np.vstack([batch.future_slopes for batch in batches]).mean(axis=0)
        excesses.append(np.max(slopes / pricer.futures) + _LEAST_FALL)
        if excesses[-1] <= 0:
            last_two = [number, number - 1] if number else [0]
            return float(np.interp(0, np.take(excesses, last_two), weights[last_two]))
    return 1.0


def with_memory_weight(dynamics: Dynamics, weight: float) -> Dynamics:
    """Past one only the trends' weights grow, since the masses' would make the variance explode."""
    if weight == 1:
        return dynamics
    values, share = dynamics.values, min(weight, 1.0)
    scaled = {name: weight * values[name] for name in ("fast_trend", "slow_trend")}
    scaled |= {n: share * values[n] for n in ("fast_mass", "slow_mass", "fast_bend", "slow_bend")}
    return dynamics.with_values(scaled | {"base": 1 + share * (values["base"] - 1)})
