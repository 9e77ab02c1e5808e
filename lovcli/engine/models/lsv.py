"""Local stochastic volatility, the paper's point of comparison."""

import math

import torch
from torch import Tensor

from lovcli.engine.grid import SimulationGrid
from lovcli.engine.memory.occupation import Corridors
from lovcli.engine.models.base import VarianceRule, VolatilityModel
from lovcli.engine.settings import LsvSettings
from lovcli.engine.state import PathState


class Lsv(VolatilityModel):
    """σ² = σ²_loc·a² / Ê[a² | X],  a = e^Y,  dY = −k·Y·dt + ν·dB,  d⟨B, W⟩ = ρ·dt."""

    n_factors = 2

    def __init__(self, corridors: Corridors, settings: LsvSettings) -> None:
        super().__init__(corridors)
        self._settings = settings

    def start(self, grid: SimulationGrid) -> VarianceRule:
        speed, rho = self._settings.mean_reversion, self._settings.correlation
        factor = torch.zeros((), device=grid.device)

        def variance(state: PathState) -> Tensor:
            nonlocal factor
            square = (2 * factor).exp().expand_as(state.log_spot)
            shock = rho * state.shocks[0] + math.sqrt(1 - rho**2) * state.shocks[1]
            spread = math.sqrt(-math.expm1(-2 * speed * state.dt) / (2 * speed))
            factor = (
                math.exp(-speed * state.dt) * factor + self._settings.vol_of_vol * spread * shock
            )
            return state.local_variance * square / state.project(square)

        return variance
