"""What is believed of the dynamics before any data, and the limits that they stay within."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lovcli.arrays import Floats
from lovcli.engine.memory.dynamics import SPEEDS, Dynamics, as_parameter
from lovcli.engine.settings import PdvSettings

ACROSS_UNDERLYINGS = {
    "base": 0.15,
    "fast_trend": 1.0,
    "slow_trend": 0.4,
    **dict.fromkeys(("fast_mass", "slow_mass", "fast_bend", "slow_bend"), 0.2),
    **dict.fromkeys(SPEEDS, 0.4),
}
"""How far one underlying's real-world dynamics typically lie from the default."""


@dataclass(frozen=True)
class Prior:
    """Independent normals on some parameters. A point is their z-scores, in `spreads`' order."""

    mean: Dynamics
    spreads: Mapping[str, float]

    def at(self, point: Floats) -> Dynamics:
        values = self._centre + self._spread * point
        return self.mean.with_values(dict(zip(self.spreads, values.tolist(), strict=True)))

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
    limits = {}
    for setting, schema in PdvSettings.model_json_schema()["properties"].items():
        if "minimum" in schema:
            (name, low), (_, high) = (
                as_parameter(setting, schema[k]) for k in ("minimum", "maximum")
            )
            limits[name] = low, high
    return limits
