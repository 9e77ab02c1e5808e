"""The paper's model for dividend payers, which has no projection."""

import torch
from torch import Tensor, nn

from lovcli.engine.architecture import Architecture
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.interpolation import hat_weights
from lovcli.engine.memory.occupation import Corridors
from lovcli.engine.models.base import VarianceRule
from lovcli.engine.models.lov import Lov
from lovcli.engine.sensitivities.knots import SensitivityBasis
from lovcli.engine.state import PathState


class Uncentred(Lov):
    """σ² = σ²_loc·(1 + a(t, X) + ∫ℓ(t, X, x)·O(dx)), with the integral outside if additive.

    Its local part σ²_loc·(1 + a) starts at the fitted surface and is learned along with ℓ, from
    calls and puts alike, since European prices now move.
    """

    centred = False
    local_knots: Tensor

    def __init__(
        self,
        corridors: Corridors,
        sensitivity: nn.Module,
        basis: SensitivityBasis,
        additive: bool,
        architecture: Architecture,
    ) -> None:
        super().__init__(corridors, sensitivity, basis, additive)
        self._unit, self._n_knots = architecture.adjustment_unit, len(architecture.adjustment_knots)
        self.register_buffer(
            "local_knots", torch.tensor(architecture.adjustment_knots), persistent=False
        )
        n_times = len(basis.coefficients(sensitivity))
        self.adjustment = nn.Parameter(torch.zeros(n_times, self._n_knots))

    @property
    def trained_parameters(self) -> list[nn.Parameter]:
        return [self.adjustment, *super().trained_parameters]

    def start(self, grid: SimulationGrid) -> VarianceRule:
        occupied = super().start(grid)
        weights = self.basis.time_weights(grid.tensor(grid.timeline.times[:-1]))
        adjustment = weights @ self._adjustment()
        return lambda state: occupied(state) + self._local_hats(state) @ adjustment[state.n]

    def coefficients(self) -> Tensor:
        return torch.cat([super().coefficients(), self._adjustment()], dim=1)

    def directions(self, state: PathState, variance: Tensor) -> Tensor:
        return torch.cat([super().directions(state, variance), self._local_hats(state)], dim=1)

    def size(self, coefficients: Tensor) -> Tensor:
        return super().size(coefficients[:, : -self._n_knots].contiguous()) + self._local_size(
            coefficients
        )

    def cost(self, coefficients: Tensor) -> Tensor:
        return super().cost(coefficients[:, : -self._n_knots].contiguous()) + self._local_size(
            coefficients
        )

    def _local_size(self, coefficients: Tensor) -> Tensor:
        return coefficients[:, -self._n_knots :].square().mean()

    def _adjustment(self) -> Tensor:
        return self.strength * self._unit * self.adjustment

    def _local_hats(self, state: PathState) -> Tensor:
        """σ²_loc times hats that widen with the distribution: (paths, knots)."""
        deviations = state.log_spot / float(state.grid.deviation[state.n + 1])
        return state.local_variance[:, None] * hat_weights(deviations, self.local_knots)
