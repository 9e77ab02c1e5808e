"""Dupire's model: dS/S = (r − q)·dt + σ(t, S)·dW, less cash dividends."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from lovcli.arrays import Floats
from lovcli.localvol.clock import Clock
from lovcli.localvol.surface import Surface
from lovcli.market.curves import Carry


@dataclass(frozen=True)
class LocalVol:
    """A carry and a surface.

    Jacobians and the fit see one vector of parameters: the spot, the rates, the yields, then the
    surface's log-vols slice by slice.
    """

    carry: Carry
    surface: Surface

    @classmethod
    def flat(cls, spot: float, rate: float, vol: float, dividend_yield: float = 0.0) -> "LocalVol":
        """Black-Scholes."""
        return cls(Carry.flat(spot, rate, dividend_yield), Surface.flat(vol, spot))

    @property
    def rate_columns(self) -> slice:
        return slice(1, 1 + len(self.carry.knots))

    @property
    def yield_columns(self) -> slice:
        return slice(self.rate_columns.stop, self.first_vol_column)

    @property
    def first_vol_column(self) -> int:
        return 1 + 2 * len(self.carry.knots)

    @property
    def parameters(self) -> Floats:
        carry = self.carry
        return np.hstack([carry.spot, carry.rates, carry.yields, self.surface.log_vols.ravel()])

    def with_parameters(self, parameters: Floats) -> "LocalVol":
        rates, yields = parameters[self.rate_columns], parameters[self.yield_columns]
        log_vols = parameters[self.first_vol_column :].reshape(self.surface.log_vols.shape)
        return LocalVol(
            replace(self.carry, spot=float(parameters[0]), rates=rates, yields=yields),
            replace(self.surface, log_vols=log_vols),
        )

    def deviation(self, t: float) -> float:
        """√∫σ² from 0 to t, at today's spot."""
        return float(self.deviations(t, np.zeros(1))[0])

    def deviations(self, t: float, log_moneyness: Floats) -> Floats:
        """The same at fixed log-distances from the spot."""
        times, spots = np.linspace(0.0, t, 5), self.carry.spot * np.exp(log_moneyness)
        return np.asarray(np.sqrt(t * self.surface.variance(times[:-1], times[1:], spots).mean(0)))

    def to_dict(self) -> dict[str, Any]:
        """Plain lists and numbers, for JSON."""

        def plain(fields: list[tuple[str, Any]]) -> dict[str, Any]:
            return {k: v if isinstance(v, dict) else np.asarray(v).tolist() for k, v in fields}

        return asdict(self, dict_factory=plain)

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "LocalVol":
        """A surface that was saved without a clock runs on calendar time."""

        def restore(fields: dict[str, Any]) -> dict[str, Any]:
            return {k: np.array(v, float) if isinstance(v, list) else v for k, v in fields.items()}

        surface = restore(saved["surface"])
        surface["clock"] = Clock(**restore(surface.get("clock", {})))
        return cls(Carry(**restore(saved["carry"])), Surface(**surface))
