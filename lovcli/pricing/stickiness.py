"""A model's skew stickiness R: how far its at-the-money vol moves with the spot, in skews.

For a European option struck at the forward, with the skew ∂vol/∂log K of its expiry,

    model_delta = Black's delta + (R − 1)·vega·skew / spot.

Local vol's part of `model_delta` comes from the PDE. The rest is the slope, in the first day's
move, of E[Σ G·(σ² − σ²_loc)], where G is local vol's discounted ½X²·gamma·Δt.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Generator, Tensor

from lovcli.arrays import Floats
from lovcli.cores import in_shares
from lovcli.engine.batches import Batches, sobol_batch_sizes
from lovcli.engine.device import to_numpy
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.shocks import N_REPLICATES, Stream, mean_and_error, seeded
from lovcli.engine.simulation import draw_sobol_shocks, frozen_centring, kept_paths
from lovcli.engine.state import KeptPaths
from lovcli.localvol.black import black_delta, black_vega, implied_vol
from lovcli.localvol.greeks.deltas import local_vol_deltas
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.prices import at_the_money_skews, pde_prices
from lovcli.localvol.vanillas import Vanillas
from lovcli.pricing.controlled import block_controls
from lovcli.pricing.scenario import FIRST_DAY_SHOCK, Scenario, first_day_deviation

# In years. Neighbours are close enough for the stickiness between them to be nearly linear.
_MATURITIES = np.array([1, 2, 3, 6, 12, 24, 60]) / 12
# The stickiness divides by the skew, so a fainter one than this says nothing. At a month it is half
# a vol point for 10% of the strike, and it falls as 1/√t, as skews do.
_LEAST_SKEW = 0.05
# A table takes batches in pairs until it has this standard error, which past a year grows as √t.
# The number of batches is limited, since a nearly flat smile would never reach that error.
_ERROR_AIM, _MAX_BATCHES = 0.03, 4


def skewed_maturities(local_vol: LocalVol, years: float) -> Floats:
    """Return those maturities, from a month to so many years, at which the smile has a skew."""
    if years < _MATURITIES[0]:
        return np.zeros(0)
    # A last one that is close to the one before would count that maturity twice.
    t = np.append(_MATURITIES[years / 1.25 > _MATURITIES], years)
    return np.asarray(t[np.abs(at_the_money_skews(local_vol, t)) * np.sqrt(12 * t) > _LEAST_SKEW])


class StickinessMeter:
    """Measures any model's stickiness at `maturities`, on which the `grid` must land."""

    def __init__(self, grid: SimulationGrid, maturities: Floats) -> None:
        self.grid, self.maturities = grid, maturities
        market, n_options = grid.local_vol, len(maturities)
        strikes = market.carry.forward(maturities)
        self._options = Vanillas(maturities, strikes, np.ones(n_options), np.zeros(n_options, bool))
        price = pde_prices(market, self._options).price
        vols = implied_vol(market.carry, self._options, price)
        vegas = black_vega(market.carry, self._options, vols)
        self._skew_delta = vegas * at_the_money_skews(market, maturities) / grid.spot
        delta, _ = local_vol_deltas(market, self._options)
        excess_delta = delta - black_delta(market.carry, self._options, vols)
        self.of_local_vol: Floats = 1 + excess_delta / self._skew_delta

    def on_common_shocks(
        self, like: VolatilityModel, n_paths: int, generator: Generator
    ) -> Callable[[VolatilityModel], Floats]:
        """Return a function from a model to its stickiness: (replicates, maturities)."""
        grid = self.grid
        shocks = Batches(
            sobol_batch_sizes(like, grid, n_paths),
            lambda size, own: draw_sobol_shocks(like, grid, size, own),
            generator,
        )

        def stickiness_of(model: VolatilityModel) -> Floats:
            if model.is_local_vol:
                return np.tile(self.of_local_vol, (N_REPLICATES, 1))
            added_delta = shocks.mean(lambda batch: self._added_delta(model, batch))
            return self.of_local_vol + added_delta / self._skew_delta

        return stickiness_of

    def table(self, model: VolatilityModel, n_paths: int, seed: int) -> pd.DataFrame:
        """Return `t`, `lv_stickiness`, `lov_stickiness` and its `std_error`, a row a maturity."""

        def on_batch(number: int) -> Floats:
            generator = seeded(seed, Stream.STICKINESS_SHOWN, number)
            return self.on_common_shocks(model, n_paths, generator)(model)

        batches: list[Floats] = []
        for first in range(0, _MAX_BATCHES, 2):
            batches += in_shares(lambda share: [*map(on_batch, share)], [first, first + 1])
            stickiness, error = mean_and_error(np.vstack(batches))
            if (error < _ERROR_AIM * np.sqrt(self.maturities.clip(min=1))).all():
                break
        columns = {"lv_stickiness": self.of_local_vol, "lov_stickiness": stickiness}
        return pd.DataFrame({"t": self.maturities, **columns, "std_error": error})

    @torch.no_grad()
    def _added_delta(self, model: VolatilityModel, shocks: Tensor) -> Floats:
        """Return the model's delta less local vol's: (replicates, maturities)."""
        grid, every_date = self.grid, np.ones(len(self.grid.timeline.times), bool)
        tables, vol_ratio = frozen_centring(model, grid, shocks)

        def shift_after(move: float) -> Floats:
            moved = Scenario(first_day_shock=move).shocks(shocks, grid, grid, vol_ratio)
            return self._shifts(kept_paths(model, grid, moved, every_date, tables, True))

        spot_move = FIRST_DAY_SHOCK * first_day_deviation(grid) * grid.spot
        return (shift_after(FIRST_DAY_SHOCK) - shift_after(-FIRST_DAY_SHOCK)) / (2 * spot_move)

    def _shifts(self, paths: KeptPaths) -> Floats:
        """Return each replicate's mean of Σ G·(σ² − σ²_loc), with G read at the nearest node."""
        assert paths.excess_variance is not None
        n_steps, n_nodes, _ = self._gammas.shape
        nodes = self.grid.position(paths.log_spot[:-1]).round_().clamp_(0, n_nodes - 1).long()
        by_node = paths.log_spot.new_zeros(n_steps, N_REPLICATES, n_nodes).scatter_add_(
            2,
            nodes.view(n_steps, N_REPLICATES, -1),
            paths.excess_variance.view(n_steps, N_REPLICATES, -1),
        )
        return to_numpy(by_node.bmm(self._gammas).sum(dim=0)) * N_REPLICATES / nodes.shape[1]

    @cached_property
    def _gammas(self) -> Tensor:
        """G as (steps, nodes, maturities). The PDE's sweep takes the longest option first."""
        return block_controls(self.grid, self._options[::-1]).european_gamma.flip(-1)
