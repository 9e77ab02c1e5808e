"""Local Occupied Volatility."""

import torch
from torch import Tensor, nn

from lovcli.engine.interpolation import Cells
from lovcli.engine.knots import Basis, OnKnots
from lovcli.engine.lattice import Lattice
from lovcli.engine.moment import Moment, VarianceRule, VolatilityModel
from lovcli.engine.occupation import Corridors

_TABLE_SPOTS = 129
_TABLE_DEVIATIONS = 4


class Lov(VolatilityModel):
    """σ² = σ²_loc·(1 + s − Ê[s | X]), or σ²_loc + s − Ê[s | X] if additive, s = ∫ℓ(t, X, x)·O(dx).

    Given X, ℓ is fixed, so this is the paper's ∫ℓ·(O − Ô) with one number projected in place of
    every corridor. `strength` scales ℓ: calibration turns it down if fresh paths say so.
    """

    strength: Tensor

    def __init__(
        self,
        corridors: Corridors,
        sensitivity: nn.Module,
        basis: Basis,
        additive: bool,
    ) -> None:
        super().__init__(corridors)
        self.scales = corridors.scales
        self.sensitivity = sensitivity
        self.basis = basis
        self.additive = additive
        self.register_buffer("strength", torch.ones(()))

    @property
    def is_local_vol(self) -> bool:
        # Only a sensitivity that lives on the knots is known to be zero between them too.
        flat = isinstance(self.sensitivity, OnKnots) and self.size(self.coefficients()) == 0
        return bool(flat or self.strength == 0)

    def start(self, lattice: Lattice) -> VarianceRule:
        reach = _TABLE_DEVIATIONS * self.scales.spread
        spots = torch.linspace(-reach, reach, _TABLE_SPOTS, device=lattice.device)
        levels = self.corridors.levels(lattice.device)
        table = self.tabulate(lattice.tensor(lattice.timeline.times[:-1]), spots, levels)

        def variance(moment: Moment) -> Tensor:
            position = (moment.log_spot + reach) * ((_TABLE_SPOTS - 1) / (2 * reach))
            rows = Cells.locate(position, _TABLE_SPOTS).read(table[moment.n])
            signal = torch.linalg.vecdot(rows, moment.occupation)
            return moment.local_variance + self._to_variance(moment, signal)

        return variance

    def tabulate(self, t: Tensor, log_spot: Tensor, log_level: Tensor) -> Tensor:
        """ℓ at dates (T,), spots (S,) and levels (M,): (T, S, M)."""
        values = self.sensitivity(t[:, None, None], log_spot[None, :, None], log_level[None, None])
        table: Tensor = self.strength * values
        return table.expand(len(t), len(log_spot), len(log_level))

    def coefficients(self) -> Tensor:
        """The numbers that σ² is linear in while the paths stand still: (times, features)."""
        return self.strength * self.basis.coefficients(self.sensitivity)

    def directions(self, moment: Moment) -> Tensor:
        """∂σ²/∂coefficients, less the basis's time weights: (paths, features)."""
        return self._to_variance(moment, self.basis.features(moment, self.corridors))

    def size(self, coefficients: Tensor) -> Tensor:
        """The mean square of ℓ as a share of the local variance."""
        return self.basis.mean_square(self.relative(coefficients))

    def cost(self, coefficients: Tensor) -> Tensor:
        """What calibration charges for these coefficients, to shrink them toward zero."""
        return self.basis.cost(self.relative(coefficients))

    def relative(self, coefficients: Tensor) -> Tensor:
        """Values of ℓ as shares of the local variance, whatever the form."""
        typical_variance = self.scales.spread**2 / self.scales.horizon
        return coefficients / typical_variance if self.additive else coefficients

    def _to_variance(self, moment: Moment, signals: Tensor) -> Tensor:
        signals = moment.centre(signals) if self.centred else signals
        local = moment.local_variance
        return (
            signals
            if self.additive
            else signals * (local if signals.dim() == 1 else local[:, None])
        )
