"""What is believed of the dynamics before any data, and the limits that they stay within."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lovcli.arrays import Floats
from lovcli.engine.memory.dynamics import SPEEDS, START, Dynamics, as_parameter
from lovcli.engine.settings import PdvSettings

ACROSS_UNDERLYINGS = {
    "base": 0.15,
    "fast_trend": 1.0,
    "slow_trend": 0.4,
    **dict.fromkeys(("fast_mass", "slow_mass", "fast_bend", "slow_bend"), 0.2),
    **dict.fromkeys(SPEEDS, 0.4),
}
"""How far one underlying's real-world dynamics typically lie from the default."""
IN_MARKET_PRICES = {
    "base": 0.2,
    "fast_trend": 3.0,
    "slow_trend": 1.0,
    **dict.fromkeys(("fast_mass", "slow_mass"), 0.3),
    **dict.fromkeys(("fast_bend", "slow_bend", *SPEEDS), 0.7),
    **dict.fromkeys(("spot_tilt", "time_tilt"), 0.3),
}
"""How far the dynamics in prices lie from the real-world ones."""
OF_THE_START = dict(zip(START, (1.0, 1.0, 0.3, 0.3), strict=True))
"""How far today's memory lies from a typical day's."""
_START_LIMITS = dict(zip(START, ((-5.0, 5.0), (-5.0, 5.0), (-2.0, 2.0), (-2.0, 2.0)), strict=True))


@dataclass(frozen=True)
class Prior:
    """Independent normals on some parameters. A point is their z-scores, in `spreads`' order."""

    mean: Dynamics
    spreads: Mapping[str, float]

    def at(self, point: Floats) -> Dynamics:
        values = self._centre + self._spread * point
        return self.mean.with_values(dict(zip(self.spreads, values.tolist(), strict=True)))

    def point_of(self, dynamics: Dynamics) -> Floats:
        values = dynamics.values
        return np.divide([values[name] for name in self.spreads] - self._centre, self._spread)

    @property
    def limits(self) -> tuple[Floats, Floats]:
        """Those of `model.pdv`, so that a fit can always be written down as settings."""
        ends = np.array([_limits()[name] for name in self.spreads]).T
        lowest, highest = (ends - self._centre) / self._spread
        return lowest, highest

    @property
    def _centre(self) -> Floats:
        values = self.mean.values
        return np.array([values[name] for name in self.spreads])

    @property
    def _spread(self) -> Floats:
        return np.array(list(self.spreads.values()))


def _limits() -> dict[str, tuple[float, float]]:
    limits = dict(_START_LIMITS)
    for setting, schema in PdvSettings.model_json_schema()["properties"].items():
        if "minimum" in schema:
            (name, low), (_, high) = (
                as_parameter(setting, schema[k]) for k in ("minimum", "maximum")
            )
            limits[name] = low, high
    return limits


def in_vix_options(dynamics: Dynamics) -> Dynamics:
    """What to expect of VIX options, given the real-world dynamics.

    Their smiles are far steeper than closes would suggest: they price calm, and a lasting rise in
    vol after a large move. The sizes are rounded from fits to two days, in 2023 and 2026.
    """
    moves = {"base": 0.25, "fast_trend": -0.5, "slow_trend": -0.75, "fast_bend": 0.5}
    moves |= {"slow_bend": 1.5, "spot_tilt": 0.25, "time_tilt": 0.25}
    values, limits = dynamics.values, _limits()
    return dynamics.with_values(
        {name: float(np.clip(values[name] + move, *limits[name])) for name, move in moves.items()}
    )


def without_memory(dynamics: Dynamics) -> Dynamics:
    """Local vol. A handful of quotes on contracts should move a model no further than they must."""
    weights = ("fast_trend", "slow_trend", "fast_mass", "slow_mass")
    return dynamics.with_values({"base": 1.0} | dict.fromkeys(weights, 0.0))
