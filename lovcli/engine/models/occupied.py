"""The general occupied SDE, and Guyon's toy model as its example."""

import torch
from torch import Tensor

from lovcli.engine.grid import SimulationGrid
from lovcli.engine.memory.occupation import Corridors
from lovcli.engine.models.base import VarianceRule, VolatilityModel
from lovcli.engine.settings import GuyonSettings

# A vol that rises as the spot falls can explode in finite time. No traded vol is near 1,000%.
_MAX_VOL = 10.0
# The control variate's PDE grid is sized by its vol, and must keep some width.
_LEAST_CONTROL_VOL = 0.02


class OccupiedSde(VolatilityModel):
    """σ = any function of the occupation measure and the spot. It ignores the surface."""

    centred = False
    reads_surface = False

    @property
    def reads_occupation(self) -> bool:
        return True

    def volatility(self, occupation: Tensor, levels: Tensor, spot: Tensor) -> Tensor:
        """σ (paths,) from O (paths, corridors) on `levels`; levels and spot are shares of X₀."""
        raise NotImplementedError

    @property
    def vol_at_rest(self) -> float:
        """σ on a path that has never moved."""
        one = torch.ones(1)
        return float(self.volatility(one[None], one, one).clamp(max=_MAX_VOL))

    @property
    def control_vol(self) -> float:
        return max(self.vol_at_rest, _LEAST_CONTROL_VOL)

    def start(self, grid: SimulationGrid) -> VarianceRule:
        levels = self.corridors.covering(grid.horizon).levels(grid.device).exp()
        return lambda state: (
            self.volatility(state.occupation, levels, state.log_spot.exp()).clamp(0, _MAX_VOL) ** 2
        )


class Guyon(OccupiedSde):
    """σ = −α/β + γ·(X / EMA)^−β, where the moving average is the barycentre of O."""

    def __init__(self, corridors: Corridors, settings: GuyonSettings) -> None:
        super().__init__(corridors)
        self._settings = settings

    def volatility(self, occupation: Tensor, levels: Tensor, spot: Tensor) -> Tensor:
        alpha, beta, gamma = self._settings.alpha, self._settings.beta, self._settings.gamma
        trend = spot / (occupation @ levels)
        return gamma * trend.pow(-beta) - alpha / beta
