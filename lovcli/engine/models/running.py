"""Local path-dependent volatility on the running maximum or the running average."""

import torch
from torch import Tensor

from lovcli.engine.grid import SimulationGrid
from lovcli.engine.memory.occupation import Corridors
from lovcli.engine.models.base import MemoryRule, VarianceRule, VolatilityModel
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
        def variance(state: PathState) -> Tensor:
            feature = self.update(state.memory[0], state.log_spot.exp(), state)
            return state.local_variance * (
                1 + self._beta * state.centre(feature.log() - state.log_spot)
            )

        return variance

    def start_memory(self, grid: SimulationGrid) -> tuple[Tensor, MemoryRule]:
        def remember(state: PathState, variance: Tensor, move: Tensor) -> Tensor:
            return self.update(state.memory, state.log_spot.exp(), state)

        return torch.ones(1, device=grid.device), remember


class RunningMax(Running):
    """With β > 0, an unusually deep drawdown raises the variance."""

    def update(self, feature: Tensor, spot: Tensor, state: PathState) -> Tensor:
        return torch.maximum(feature, spot)


class RunningAverage(Running):
    """The feature is ∫X ds / t."""

    def update(self, feature: Tensor, spot: Tensor, state: PathState) -> Tensor:
        return torch.lerp(feature, spot, state.dt / (state.t + state.dt))
