"""Dupire's model: dS/S = (r − q)·dt + σ(t, S)·dW, less cash dividends."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from lovcli.arrays import Floats
from lovcli.localvol.clock import Clock
from lovcli.localvol.surface import Surface
from lovcli.market.curves import Carry

# Standard deviations that the forward may move from the spot before grids follow it. Nodes are
# still dense there, and an ordinary chain's forward stays within it, so its grids are fixed.
_FIXED_GRID_DEVIATIONS = 1.5
_QUARTERS = np.linspace(0.0, 1.0, 5)  # a deviation only sizes grids and bumps, so four steps do
_LEAST_FORWARD = 1e-3  # of the spot: keeps its log finite


class SolverError(ArithmeticError):
    """A singular matrix, a search that did not converge, or a result that is not finite."""


def require_finite(what: str, *arrays: Floats) -> None:
    """Raise if any entry is NaN or infinite. `what` is the plural subject of the message."""
    if not all(np.isfinite(array).all() for array in arrays):
        raise SolverError(f"{what} are not finite.")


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

    def opened(self, horizon: float) -> "LocalVol":
        """With its long end among the parameters, as far as a book of so many years needs it."""
        return replace(self, surface=self.surface.opened(horizon))

    def log_forward(self, t: Floats) -> Floats:
        """log(F(t) / spot), kept finite where dividends would take all of the stock."""
        return np.log(np.maximum(self.carry.forward(t) / self.carry.spot, _LEAST_FORWARD))

    def excess_distance(self, t: Floats, log_distance: Floats) -> Floats:
        """The part of each log-distance that exceeds one and a half standard deviations."""
        limit = _FIXED_GRID_DEVIATIONS * self.surface.width * np.sqrt(self.surface.clock.elapsed(t))
        return np.asarray(log_distance - np.clip(log_distance, -limit, limit))

    def grid_scale(self, t: Floats) -> Floats:
        """The centre of a grid that follows the forward, at each t, over the spot.

        It is exactly one on an ordinary chain. At a very low vol, or after a huge dividend, the
        forward leaves the spot many deviations behind, and the grid follows it.
        """
        return np.exp(self.excess_distance(t, self.log_forward(t)))

    def deviation(self, t: float) -> float:
        """√∫σ² from 0 to t, at today's spot times the `grid_scale`."""
        return float(self.deviations(t, np.zeros(1))[0])

    def deviations(self, t: float, log_moneyness: Floats) -> Floats:
        """√∫σ² from 0 to t, at fixed log-distances from where `deviation` reads it."""
        start, end = t * _QUARTERS[:-1], t * _QUARTERS[1:]
        spots = self.carry.spot * np.outer(
            self.grid_scale((start + end) / 2), np.exp(log_moneyness)
        )
        return np.asarray(np.sqrt(t * self.surface.variance(start, end, spots).mean(0)))

    def to_dict(self) -> dict[str, Any]:
        """Plain lists and numbers, for JSON."""

        def plain(fields: list[tuple[str, Any]]) -> dict[str, Any]:
            return {k: v if isinstance(v, dict) else np.asarray(v).tolist() for k, v in fields}

        return asdict(self, dict_factory=plain)

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "LocalVol":
        def restore(fields: dict[str, Any]) -> dict[str, Any]:
            return {k: np.array(v, float) if isinstance(v, list) else v for k, v in fields.items()}

        surface = restore(saved["surface"])
        surface["clock"] = Clock(**restore(surface["clock"]))
        return cls(Carry(**restore(saved["carry"])), Surface(**surface))
