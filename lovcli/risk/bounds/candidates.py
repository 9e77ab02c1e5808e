"""The models that the search ranges over."""

import numpy as np
import torch

from lovcli.arrays import Floats
from lovcli.engine.device import to_numpy
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.models.lov import Lov
from lovcli.engine.sensitivities.knots import Knots, KnotTable
from lovcli.engine.settings import SENSITIVITY_CEILING, Architecture


class CandidateModels:
    """The calibrated model with any bounded, multiplicative values on the knots.

    Where slopes come from bumps, moves are confined to `shapes`, along which those are known.
    """

    def __init__(self, calibrated: VolatilityModel, device: torch.device, by_bumps: bool) -> None:
        self.calibrated, self._device = calibrated, device
        self.knots = Knots(calibrated.corridors.scales, False, Architecture()).to(device)
        by_bumps = by_bumps or calibrated.dynamics is not None
        self.shapes = to_numpy(self.knots.smooth_shapes()) if by_bumps else None
        self.centre = np.zeros(np.prod(self.knots.shape))
        if isinstance(calibrated, Lov):
            values = calibrated.strength * self.knots.coefficients(calibrated.sensitivity)
            values = calibrated.relative(values)
            self.centre = to_numpy(values).ravel().clip(-SENSITIVITY_CEILING, SENSITIVITY_CEILING)
        self.start = self.moved_by(0.0)

    def moved_by(self, move: Floats | float) -> Lov:
        values = torch.tensor(self.centre + move, dtype=torch.float32, device=self._device)
        if self.calibrated.dynamics is not None:
            assert isinstance(self.calibrated, Lov)
            return self.calibrated.with_knot_values(self.knots, values)
        table = KnotTable(self.knots, values)
        return Lov(self.calibrated.corridors, table, self.knots, additive=False).to(self._device)
