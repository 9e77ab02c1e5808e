"""The models that the search ranges over."""

import numpy as np
import torch
from torch import Tensor, nn

from lovcli.arrays import Floats
from lovcli.engine.architecture import Architecture
from lovcli.engine.device import to_numpy
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.models.lov import Lov
from lovcli.engine.sensitivities.knots import Knots, OnKnots
from lovcli.engine.settings import SENSITIVITY_CEILING


class _Table(OnKnots):
    def __init__(self, knots: Knots, values: Tensor) -> None:
        super().__init__(knots)
        self.values = nn.Parameter(values.view(knots.shape))

    def on_knots(self) -> Tensor:
        return self.values


class CandidateModels:
    """Multiplicative LOV with any bounded values on the knots, around the calibrated ones."""

    def __init__(self, calibrated: VolatilityModel, device: torch.device) -> None:
        self.calibrated, self._device = calibrated, device
        self._knots = Knots(calibrated.corridors.scales, False, Architecture()).to(device)
        self.centre = np.zeros(np.prod(self._knots.shape))
        if isinstance(calibrated, Lov):
            values = calibrated.strength * self._knots.coefficients(calibrated.sensitivity)
            values = calibrated.relative(values)
            self.centre = to_numpy(values).ravel().clip(-SENSITIVITY_CEILING, SENSITIVITY_CEILING)

    def moved_by(self, move: Floats | float) -> Lov:
        values = torch.tensor(self.centre + move, dtype=torch.float32)
        table = _Table(self._knots, values)
        return Lov(self.calibrated.corridors, table, self._knots, additive=False).to(self._device)
