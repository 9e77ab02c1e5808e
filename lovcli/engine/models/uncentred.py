"""The paper's model for dividend payers, which has no projection."""

import torch
from torch import Tensor, nn

from lovcli.engine.interpolation import hat_weights
from lovcli.engine.knots import Basis
from lovcli.engine.lattice import Lattice
from lovcli.engine.models.lov import Lov
from lovcli.engine.moment import Moment, VarianceRule
from lovcli.engine.occupation import Corridors

_N_KNOTS = 13
_KNOT_DEVIATIONS = 3.0
# Adam moves every parameter at about one rate, and this one moves prices far more than ℓ does.
_ADJUSTMENT_UNIT = 0.1


class Uncentred(Lov):
    """σ² = σ²_loc·(1 + a(t, X) + ∫ℓ(t, X, x)·O(dx)), with the integral outside if additive.

    Its local part σ²_loc·(1 + a) starts at the fitted surface and is learned along with ℓ, from
    calls and puts alike, since European prices now move.
    """

    centred = False

    def __init__(
        self,
        corridors: Corridors,
        sensitivity: nn.Module,
        basis: Basis,
        additive: bool,
    ) -> None:
        super().__init__(corridors, sensitivity, basis, additive)
        n_times = len(basis.coefficients(sensitivity))
        self.adjustment = nn.Parameter(torch.zeros(n_times, _N_KNOTS))

    def start(self, lattice: Lattice) -> VarianceRule:
        occupied = super().start(lattice)
        weights = self.basis.time_weights(lattice.tensor(lattice.timeline.times[:-1]))
        adjustment = weights @ self._adjustment()
        return lambda moment: occupied(moment) + self._local_hats(moment) @ adjustment[moment.n]

    def coefficients(self) -> Tensor:
        return torch.cat([super().coefficients(), self._adjustment()], dim=1)

    def directions(self, moment: Moment) -> Tensor:
        return torch.cat([super().directions(moment), self._local_hats(moment)], dim=1)

    def size(self, coefficients: Tensor) -> Tensor:
        return super().size(coefficients[:, :-_N_KNOTS].contiguous()) + self._local_size(
            coefficients
        )

    def cost(self, coefficients: Tensor) -> Tensor:
        return super().cost(coefficients[:, :-_N_KNOTS].contiguous()) + self._local_size(
            coefficients
        )

    def _local_size(self, coefficients: Tensor) -> Tensor:
        return coefficients[:, -_N_KNOTS:].square().mean()

    def _adjustment(self) -> Tensor:
        return self.strength * _ADJUSTMENT_UNIT * self.adjustment

    def _local_hats(self, moment: Moment) -> Tensor:
        """σ²_loc times hats that widen with the distribution: (paths, knots)."""
        lattice = moment.lattice
        knots = torch.linspace(-_KNOT_DEVIATIONS, _KNOT_DEVIATIONS, _N_KNOTS, device=lattice.device)
        deviations = moment.log_spot / float(lattice.deviation[moment.n + 1])
        return moment.local_variance[:, None] * hat_weights(deviations, knots)
