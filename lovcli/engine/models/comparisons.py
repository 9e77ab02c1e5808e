"""The models that the paper compares LOV with: LSV, running functionals, and Guyon's."""

import math

import torch
from torch import Tensor

from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.base import MemoryRule, VarianceRule, VolatilityModel
from lovcli.engine.occupation import Corridors
from lovcli.engine.settings import GuyonSettings, LsvSettings
from lovcli.engine.state import PathState

# A vol that rises as the spot falls can explode in finite time. No traded vol is near 1,000%.
_MAX_VOL = 10.0
# The control variate's PDE grid is sized by its vol, and must keep some width.
_LEAST_CONTROL_VOL = 0.02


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


class Guyon(VolatilityModel):
    """σ = −α/β + γ·(X / EMA)^−β, where the moving average is the barycentre of O.

    It ignores the surface.
    """

    centred = False
    reads_surface = False
    reads_occupation = True

    def __init__(self, corridors: Corridors, settings: GuyonSettings) -> None:
        super().__init__(corridors)
        self._settings = settings

    def _volatility(self, trend: Tensor) -> Tensor:
        alpha, beta, gamma = self._settings.alpha, self._settings.beta, self._settings.gamma
        return (gamma * trend.pow(-beta) - alpha / beta).clamp(0, _MAX_VOL)

    @property
    def control_vol(self) -> float:
        """σ on a path that has never moved."""
        return max(float(self._volatility(torch.ones(1))), _LEAST_CONTROL_VOL)

    def start(self, grid: SimulationGrid) -> VarianceRule:
        levels = self.corridors.covering(grid.horizon).levels(grid.device).exp()
        return lambda state: (
            self._volatility(state.log_spot.exp() / (state.occupation @ levels)) ** 2
        )
