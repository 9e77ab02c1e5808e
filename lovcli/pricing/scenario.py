"""A changed market, and the common random numbers that keep its paths close to today's."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.base import VolatilityModel
from lovcli.localvol.greeks.bumps import DAY, paying
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.grids import Timeline

# A step in which the spot stands still keeps this length, so that every scenario has the same
# steps and one set of shocks serves them all.
_STILL_STEP = 1e-7
FIRST_DAY_SHOCK = 0.75
"""The bump behind `model_delta`, in standard deviations. It is near the mean size of a day's move,
√(2/π), which a hedge has to cover."""


@dataclass(frozen=True, eq=False)
class Scenario:
    """What differs from today. A model's memory and its sensitivity move with the spot."""

    markets: Mapping[str, LocalVol] = field(default_factory=dict)
    """By symbol, the spot, carry and surface of each underlying that moves."""
    models: Mapping[str, VolatilityModel] = field(default_factory=dict)
    """By symbol, any model that takes the place of today's. It has as many factors."""
    correlation_shift: float = 0.0
    """What is added to the correlation of every pair, at the peak."""
    delay: float = 0.0
    """Years that pass first, with the spot unmoved."""
    rejoin: float = 0.0
    """The date by which paths have made up for the moves that the delay took from them."""
    first_day_shock: float = 0.0
    """Standard deviations added to the first day's move. That enters the memory, as a real move
    does, and the model is not centred again."""

    def grid(self, symbol: str, today: SimulationGrid) -> SimulationGrid:
        """An underlying's market in this scenario, on as many steps as today's."""
        if symbol not in self.markets and not self.delay:
            return today
        local_vol = self.markets.get(symbol, today.local_vol)
        timeline = paying(today.timeline, local_vol.carry)
        if self.delay:
            still = self.delay + _STILL_STEP * np.arange(len(timeline.times))
            timeline = Timeline(np.maximum(timeline.times, still), timeline.dividends)
        spot_grid = replace(today.spot_grid, spot=local_vol.carry.spot)
        return SimulationGrid.on(local_vol, timeline, spot_grid, today.settings, today.device)

    def shocks(
        self, shocks: Tensor, today: SimulationGrid, grid: SimulationGrid, vol_ratio: float = 1.0
    ) -> Tensor:
        """Its shocks on `grid`, from today's (factors, steps, paths).

        `vol_ratio` is the model's vol over local vol on the first step.
        """
        if not (self.delay or self.first_day_shock):
            return shocks
        shocks = shocks.clone()
        if self.first_day_shock:
            loadings = _shock_loadings(today, first_day_steps(today))
            shocks[0, : len(loadings)] += self.first_day_shock / vol_ratio * loadings[:, None]
        else:
            until = np.searchsorted(today.timeline.times, max(self.rejoin, 2 * self.delay))
            n_steps = min(int(until), today.timeline.n_steps)
            old, new = _shock_loadings(today, n_steps), _shock_loadings(grid, n_steps)
            shocks[:, :n_steps] = _rotated(shocks[:, :n_steps], old, new)
        return shocks


TODAY = Scenario()


def first_day_deviation(grid: SimulationGrid) -> float:
    """The move of log-spot that a `first_day_shock` of one gives."""
    return float(grid.deviation[first_day_steps(grid)])


def first_day_steps(grid: SimulationGrid) -> int:
    """The number of steps in a day's variance time."""
    return min(int(np.searchsorted(grid.elapsed, 0.99 * DAY)), grid.timeline.n_steps)


def _shock_loadings(grid: SimulationGrid, n_steps: int) -> Tensor:
    """The weights of the first steps' shocks in the standardised move over them: a unit vector."""
    variances = np.diff(grid.deviation[: n_steps + 1] ** 2)
    return grid.tensor(np.sqrt(variances / variances.sum()))


def _rotated(shocks: Tensor, old: Tensor, new: Tensor) -> Tensor:
    """R·z, with R the smallest rotation that takes the unit vector `old` to `new`.

    The shocks stay independent normals, and new·Rz = old·z: the standardised move over the steps is
    the same. Dropping the first shock instead would leave its whole move in the difference.
    """
    both = old + new
    along_both, along_old = (torch.einsum("n,fnp->fp", u, shocks)[:, None] for u in (both, old))
    return shocks - both[:, None] * along_both / (1 + old @ new) + 2 * new[:, None] * along_old
