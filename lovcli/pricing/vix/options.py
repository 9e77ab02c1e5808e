"""VIX futures and options.

The smiles of the underlying fix E[VIX²] whatever the dynamics, so no model that keeps them can
also match the market's futures. What is left is a basis, which each expiry adds in variance, as
would jumps that the smiles do not show:  settlement = √(VIX² + c).
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lovcli.arrays import Flags, Floats, Indices
from lovcli.engine.device import to_numpy
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.shocks import Stream, seeded
from lovcli.engine.simulation import draw_sobol_shocks
from lovcli.engine.sobol import N_REPLICATES
from lovcli.localvol.black import black_vega, implied_vol
from lovcli.localvol.vanillas import Vanillas
from lovcli.market.curves import Carry
from lovcli.pricing.vix.index import IndexFunction, VixWindows

_NEWTON_STEPS = 5
_LOWEST_SETTLEMENT = 1.0


@dataclass(frozen=True)
class VixOptions:
    """Options on VIX, with each one's market future and discount factor: (options,)."""

    options: Vanillas
    future: Floats
    discount: Floats

    def __getitem__(self, rows: Flags) -> "VixOptions":
        return VixOptions(self.options[rows], self.future[rows], self.discount[rows])

    def vols(self, prices: Floats) -> Floats:
        """Black vols, each against its own future."""
        return implied_vol(
            Carry.flat(1.0, 0.0), self._on_a_unit(), prices / self.discount / self.future
        )

    def vegas(self, vols: Floats) -> Floats:
        return (
            self.discount * self.future * black_vega(Carry.flat(1.0, 0.0), self._on_a_unit(), vols)
        )

    def _on_a_unit(self) -> Vanillas:
        options = self.options
        return Vanillas(options.t, options.strike / self.future, options.sign, options.american)


@dataclass(frozen=True)
class VixPrices:
    """In index points: (options,). `model_future` is before the basis."""

    price: Floats
    std_error: Floats
    model_future: Floats


class VixPricer:
    """Prices one set of options under any model, on a grid that holds their `vix_dates`."""

    def __init__(self, listed: VixOptions, grid: SimulationGrid) -> None:
        self._listed, self._grid = listed, grid
        self._rows = listed.options.by_expiry()
        self._windows = VixWindows(grid, np.unique(listed.options.t))

    @torch.no_grad()
    def in_sample(self, model: VolatilityModel, shocks: Tensor) -> Floats:
        """For calibration: one simulation gives the index, the basis and the prices."""
        prices = np.zeros(len(self._listed.future))
        for rows, sample in zip(self._rows, self._windows.sample(model, shocks), strict=True):
            index = IndexFunction.fit(sample)(sample)
            added = variance_basis(index, self._listed.future[rows[0]])
            prices[rows] = to_numpy(self._mean_payoffs(rows, settlement(index, added)))
        return prices * self._listed.discount

    @torch.no_grad()
    def prices(self, model: VolatilityModel, n_paths: int, seed: int) -> VixPrices:
        """The index and the basis are fitted on other paths, and their noise is in the error."""
        fitting, pricing = (
            self._windows.sample(
                model, draw_sobol_shocks(model, self._grid, n_paths, seeded(seed, stream)), in_full
            )
            for stream, in_full in ((Stream.VIX_FIT, True), (Stream.SOBOL, False))
        )
        price, error, model_future = np.zeros((3, len(self._listed.future)))
        for rows, fitted_on, fresh in zip(self._rows, fitting, pricing, strict=True):
            function, future = IndexFunction.fit(fitted_on), self._listed.future[rows[0]]
            index, added = function(fresh), variance_basis(function(fitted_on), future)
            price[rows] = to_numpy(self._mean_payoffs(rows, settlement(index, added)))
            model_future[rows] = index.mean().item()
            added = variance_basis(function.replicates(fitted_on), future)
            replicates = self._mean_payoffs(rows, settlement(function.replicates(fresh), added))
            error[rows] = to_numpy(replicates.std(dim=0)) / N_REPLICATES**0.5
        discount = self._listed.discount
        return VixPrices(discount * price, discount * error, model_future)

    def _mean_payoffs(self, rows: Indices, level: Tensor) -> Tensor:
        """From settlements (..., paths): (..., options)."""
        options = self._listed.options[rows]
        sign, strike = (self._grid.tensor(each)[:, None] for each in (options.sign, options.strike))
        return (level[..., None, :] - strike).mul_(sign).clamp_(min=0).mean(dim=-1)


def settlement(index: Tensor, added_variance: Tensor | float) -> Tensor:
    return (index.square() + added_variance).clamp(min=_LOWEST_SETTLEMENT).sqrt()


def variance_basis(index: Tensor, future: float) -> Tensor:
    """The c, in squared points, at which the mean over the last axis is the market's future."""
    added = future**2 - index.mean(dim=-1, keepdim=True).square()
    for _ in range(_NEWTON_STEPS):
        level = settlement(index, added)
        slope = (0.5 / level).mean(dim=-1, keepdim=True)
        added = added - (level.mean(dim=-1, keepdim=True) - future) / slope
    return added
