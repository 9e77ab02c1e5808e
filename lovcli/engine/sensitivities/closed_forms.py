"""The closed-form sensitivities of the paper, of learnable size: EMA, tanh and one-factor."""

import math

import torch
from torch import Tensor, nn

from lovcli.engine.memory.occupation import Corridors
from lovcli.engine.sensitivities.knots import SensitivityBasis
from lovcli.engine.settings import Architecture, SensitivitySettings
from lovcli.engine.state import PathState


class ScaledSensitivity(nn.Module):
    """An amplitude that, where the form allows, training cannot push past the positivity bound."""

    def __init__(self, settings: SensitivitySettings, architecture: Architecture) -> None:
        super().__init__()
        self._bounded, self._bound = settings.bounded, architecture.amplitude_bound
        ratio = settings.amplitude / self._bound
        self.raw_amplitude = nn.Parameter(
            torch.tensor(math.atanh(ratio) if self._bounded else ratio)
        )

    @property
    def amplitude(self) -> Tensor:
        return self._bound * (self.raw_amplitude.tanh() if self._bounded else self.raw_amplitude)

    def as_settings(self, strength: float) -> dict[str, float]:
        """The settings that would give this sensitivity, scaled by `strength`."""
        return {"amplitude": strength * self.amplitude.item()}


class Ema(ScaledSensitivity):
    """ℓ = β·log(x / X), whose integral is β times the moving average of log-spot, less log-spot.

    The paper's β·log x differs by a function of the spot, which centring removes. It is unbounded,
    so the variance floor can be hit.
    """

    def forward(self, t: Tensor, log_spot: Tensor, log_level: Tensor) -> Tensor:
        return self.amplitude * (log_level - log_spot)


class Tanh(ScaledSensitivity):
    """ℓ = amplitude·tanh(steepness·log(x / X)): time spent above the spot raises the variance."""

    def __init__(self, settings: SensitivitySettings, architecture: Architecture) -> None:
        super().__init__(settings, architecture)
        self.log_steepness = nn.Parameter(torch.tensor(math.log(settings.steepness)))

    def forward(self, t: Tensor, log_spot: Tensor, log_level: Tensor) -> Tensor:
        return self.amplitude * torch.tanh(self.log_steepness.exp() * (log_level - log_spot))

    def as_settings(self, strength: float) -> dict[str, float]:
        return super().as_settings(strength) | {"steepness": self.log_steepness.exp().item()}


class OneFactor(ScaledSensitivity):
    """ℓ = β·1{lower ≤ x/X₀ < upper}. A cell that an edge cuts counts by its share inside."""

    def __init__(
        self, settings: SensitivitySettings, architecture: Architecture, corridors: Corridors
    ) -> None:
        super().__init__(settings, architecture)
        self._edges = math.log(settings.lower), math.log(settings.upper or math.inf)
        self._spacing = corridors.spacing

    def indicator(self, log_level: Tensor) -> Tensor:
        above = [((log_level - edge) / self._spacing + 0.5).clamp(0, 1) for edge in self._edges]
        return above[0] - above[1]

    def forward(self, t: Tensor, log_spot: Tensor, log_level: Tensor) -> Tensor:
        return self.amplitude * self.indicator(log_level)


class CorridorBasis(SensitivityBasis):
    """The one feature O(A), with β as its coefficient. Knots would blur the corridor's edges."""

    def __init__(self, sensitivity: OneFactor) -> None:
        super().__init__()
        self._indicator = sensitivity.indicator

    def coefficients(self, sensitivity: nn.Module) -> Tensor:
        assert isinstance(sensitivity, OneFactor)
        return sensitivity.amplitude.view(1, 1)

    def features(self, state: PathState) -> Tensor:
        return (
            state.occupation @ self._indicator(state.corridors.levels(state.grid.device))[:, None]
        )

    def mean_square(self, coefficients: Tensor) -> Tensor:
        # ℓ is 0 or β, so its variance over levels is at most β²/4.
        return coefficients.square().mean() / 4
