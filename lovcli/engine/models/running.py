"""Local path-dependent volatility on the running maximum or the running average."""

import torch
from torch import Tensor

from lovcli.engine.lattice import Lattice
from lovcli.engine.moment import Moment, VarianceRule, VolatilityModel
from lovcli.engine.occupation import Corridors


class Running(VolatilityModel):
    """σ² = σ²_loc·(1 + β·(F − Ê[F | X])), F = log(feature / X). Unbounded, so it can be floored."""

    def __init__(self, corridors: Corridors, beta: float) -> None:
        super().__init__(corridors)
        self._beta = beta

    def update(self, feature: Tensor, spot: Tensor, moment: Moment) -> Tensor:
        """The feature once it has seen this date's spot; both are shares of X₀."""
        raise NotImplementedError

    def start(self, lattice: Lattice) -> VarianceRule:
        feature = torch.ones((), device=lattice.device)

        def variance(moment: Moment) -> Tensor:
            nonlocal feature
            feature = self.update(feature, moment.log_spot.exp(), moment)
            surprise = moment.centre(feature.log() - moment.log_spot)
            return moment.local_variance * (1 + self._beta * surprise)

        return variance


class RunningMax(Running):
    """With β > 0, an unusually deep drawdown raises the variance."""

    def update(self, feature: Tensor, spot: Tensor, moment: Moment) -> Tensor:
        return torch.maximum(feature, spot)


class RunningAverage(Running):
    """The feature is ∫X ds / t."""

    def update(self, feature: Tensor, spot: Tensor, moment: Moment) -> Tensor:
        return torch.lerp(feature, spot, moment.dt / (moment.t + moment.dt))
