"""Local stochastic volatility, the paper's point of comparison."""

import math

import torch
from torch import Tensor

from lovcli.engine.grid import SimulationGrid
from lovcli.engine.memory.occupation import Corridors
from lovcli.engine.models.base import MemoryRule, VarianceRule, VolatilityModel
from lovcli.engine.settings import LsvSettings
from lovcli.engine.state import PathState


class Lsv(VolatilityModel):
    """σ² = σ²_loc·a² / Ê[a² | X],  a = e^Y,  dY = −k·Y·dt + ν·dB,  d⟨B, W⟩ = ρ·dt."""

    n_factors = 2

    def __init__(self, corridors: Corridors, settings: LsvSettings) -> None:
        super().__init__(corridors)
        self._settings = settings

    def start(self, grid: SimulationGrid) -> VarianceRule:
        def variance(state: PathState) -> Tensor:
            square = (2 * state.memory[0]).exp()
            return state.local_variance * square / state.project(square)

        return variance

    def start_memory(self, grid: SimulationGrid) -> tuple[Tensor, MemoryRule]:
        speed, rho = self._settings.mean_reversion, self._settings.correlation

        def remember(state: PathState, variance: Tensor, move: Tensor) -> Tensor:
            shock = rho * state.shocks[0] + math.sqrt(1 - rho**2) * state.shocks[1]
            spread = math.sqrt(-math.expm1(-2 * speed * state.dt) / (2 * speed))
            return (
                math.exp(-speed * state.dt) * state.memory
                + self._settings.vol_of_vol * spread * shock
            )

        return torch.zeros(1, device=grid.device), remember
