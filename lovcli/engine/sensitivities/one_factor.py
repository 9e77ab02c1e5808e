"""One-factor LOV: the variance follows the share of time spent in one corridor."""

import math

from torch import Tensor, nn

from lovcli.engine.knots import Basis
from lovcli.engine.moment import Moment
from lovcli.engine.occupation import Corridors
from lovcli.engine.sensitivities.amplitude import Scaled
from lovcli.engine.settings import SensitivitySettings


class OneFactor(Scaled):
    """ℓ = β·1{lower ≤ x/X₀ < upper}. A cell that an edge cuts counts by its share inside."""

    def __init__(self, settings: SensitivitySettings, corridors: Corridors) -> None:
        super().__init__(settings)
        self._edges = math.log(settings.lower), math.log(settings.upper or math.inf)
        self._spacing = corridors.spacing

    def indicator(self, log_level: Tensor) -> Tensor:
        above = [((log_level - edge) / self._spacing + 0.5).clamp(0, 1) for edge in self._edges]
        return above[0] - above[1]

    def forward(self, t: Tensor, log_spot: Tensor, log_level: Tensor) -> Tensor:
        return self.amplitude * self.indicator(log_level)


class CorridorBasis(Basis):
    """The one feature O(A), with β as its coefficient. Knots would blur the corridor's edges."""

    def __init__(self, sensitivity: OneFactor) -> None:
        super().__init__()
        self._indicator = sensitivity.indicator

    def coefficients(self, sensitivity: nn.Module) -> Tensor:
        assert isinstance(sensitivity, OneFactor)
        return sensitivity.amplitude.view(1, 1)

    def features(self, moment: Moment, corridors: Corridors) -> Tensor:
        return moment.occupation @ self._indicator(corridors.levels(moment.lattice.device))[:, None]

    def mean_square(self, coefficients: Tensor) -> Tensor:
        # ℓ stands half its step away from its mean.
        return coefficients.square().mean() / 4
