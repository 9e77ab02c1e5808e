"""One-factor LOV: the variance follows the share of time spent in one corridor."""

import math

from torch import Tensor, nn

from lovcli.engine.architecture import Architecture
from lovcli.engine.memory.occupation import Corridors
from lovcli.engine.sensitivities.amplitude import ScaledSensitivity
from lovcli.engine.sensitivities.knots import SensitivityBasis
from lovcli.engine.settings import SensitivitySettings
from lovcli.engine.state import PathState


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
