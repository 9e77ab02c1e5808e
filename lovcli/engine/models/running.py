"""Local path-dependent volatility on the running maximum or the running average."""

import torch
from torch import Tensor

from lovcli.engine.grid import SimulationGrid
from lovcli.engine.memory.occupation import Corridors
from lovcli.engine.models.base import VarianceRule, VolatilityModel
from lovcli.engine.state import PathState


class Running(VolatilityModel):
    """σ² = σ²_loc·(1 + β·(F − Ê[F | X])), F = log(feature / X). Unbounded, so it can be floored."""

    def __init__(self, corridors: Corridors, beta: float) -> None:
        super().__init__(corridors)
        self._beta = beta

    def update(self, feature: Tensor, spot: Tensor, state: PathState) -> Tensor:
        """The feature once it has seen this date's spot; both are shares of X₀."""
        raise NotImplementedError

    def start(self, grid: SimulationGrid) -> VarianceRule:
        feature = torch.ones((), device=grid.device)

        def variance(state: PathState) -> Tensor:
            nonlocal feature
            feature = self.update(feature, state.log_spot.exp(), state)
            surprise = state.centre(feature.log() - state.log_spot)
            return state.local_variance * (1 + self._beta * surprise)

        return variance


class RunningMax(Running):
    """With β > 0, an unusually deep drawdown raises the variance."""

    def update(self, feature: Tensor, spot: Tensor, state: PathState) -> Tensor:
        return torch.maximum(feature, spot)


class RunningAverage(Running):
    """The feature is ∫X ds / t."""

    def update(self, feature: Tensor, spot: Tensor, state: PathState) -> Tensor:
        return torch.lerp(feature, spot, state.dt / (state.t + state.dt))
