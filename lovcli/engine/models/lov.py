"""Local Occupied Volatility."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from lovcli.engine.grid import SimulationGrid
from lovcli.engine.interpolation import Cells, hat_weights
from lovcli.engine.models.base import VarianceRule, VolatilityModel
from lovcli.engine.occupation import Corridors
from lovcli.engine.sensitivities import Knots, KnotTable, OnKnots, SensitivityBasis
from lovcli.engine.settings import Architecture
from lovcli.engine.state import PathState

# ℓ is tabulated in log-spot, and is flat beyond the table. A normal leaves 6 paths in 100,000
# outside four standard deviations, and these points are a sixteenth of one apart.
_TABLE_DEVIATIONS, _TABLE_SPOTS = 4, 129


class Lov(VolatilityModel):
    """σ² = σ²_loc·(1 + s − Ê[s | X]), or σ²_loc + s − Ê[s | X] if additive, s = ∫ℓ(t, X, x)·O(dx).

    Given X, ℓ is fixed, so this is the paper's ∫ℓ·(O − Ô) with one number projected in place of
    every corridor. `strength` scales ℓ: calibration lowers it if ℓ fits worse out of sample.
    """

    strength: Tensor

    def __init__(
        self,
        corridors: Corridors,
        sensitivity: nn.Module,
        basis: SensitivityBasis,
        additive: bool,
    ) -> None:
        super().__init__(corridors)
        self.scales = corridors.scales
        self.sensitivity = sensitivity
        self.basis = basis
        self.additive = additive
        self.register_buffer("strength", torch.ones(()))

    @property
    def has_no_sensitivity(self) -> bool:
        # Only a sensitivity that lives on the knots is known to be zero between them too.
        flat = isinstance(self.sensitivity, OnKnots) and self.size(self.coefficients()) == 0
        return bool(flat or self.strength == 0)

    @property
    def knots(self) -> Knots:
        """The basis, for work that needs ℓ to be read on knots."""
        assert isinstance(self.basis, Knots)
        return self.basis

    @property
    def trained_parameters(self) -> list[nn.Parameter]:
        """Those that `coefficients` depend on."""
        return list(self.sensitivity.parameters())

    @property
    def is_local_vol(self) -> bool:
        return self.has_no_sensitivity

    @property
    def reads_occupation(self) -> bool:
        return True

    @torch.no_grad()
    def load_trained(self, weights: Mapping[str, Any]) -> None:
        """Take the `trained_parameters` of a saved model like this one, and nothing else."""
        saved = self.with_weights(weights).trained_parameters
        for own, theirs in zip(self.trained_parameters, saved, strict=True):
            own.copy_(theirs)

    def with_knot_values(self, knots: Knots, values: Tensor) -> Self:
        """A copy whose ℓ takes these values on the knots."""
        moved = copy.deepcopy(self)
        moved.sensitivity, moved.basis = KnotTable(knots, values), knots
        moved.strength.fill_(1.0)
        return moved

    def start(self, grid: SimulationGrid) -> VarianceRule:
        signal = self.signal_rule(grid)
        return lambda state: state.local_variance + self._to_variance(state, signal(state))

    def signal_rule(self, grid: SimulationGrid) -> Callable[[PathState], Tensor]:
        """s on each path, from a table of ℓ that is made once."""
        values, reach = self.table_on(grid)
        table = values.unbind()

        def signal(state: PathState) -> Tensor:
            position = (state.log_spot + reach) * ((_TABLE_SPOTS - 1) / (2 * reach))
            rows = Cells.locate(position, _TABLE_SPOTS).read(table[state.n])
            integral: Tensor = torch.linalg.vecdot(rows, state.occupation)
            return integral

        return signal

    def table_on(self, grid: SimulationGrid) -> tuple[Tensor, float]:
        """ℓ as (steps, spots, corridors), and the log-spot that the spots reach each way."""
        reach = _TABLE_DEVIATIONS * self.scales.spread * self.scales.stretch(grid.horizon)
        spots = torch.linspace(-reach, reach, _TABLE_SPOTS, device=grid.device)
        levels = self.corridors.covering(grid.horizon).levels(grid.device)
        return self.tabulate(grid.tensor(grid.timeline.times[:-1]), spots, levels), reach

    def tabulate(self, t: Tensor, log_spot: Tensor, log_level: Tensor) -> Tensor:
        """ℓ at dates (T,), spots (S,) and levels (M,): (T, S, M)."""
        values = self.sensitivity(t[:, None, None], log_spot[None, :, None], log_level[None, None])
        table: Tensor = self.strength * values
        return table.expand(len(t), len(log_spot), len(log_level))

    def coefficients(self) -> Tensor:
        """The numbers that σ² is linear in with the paths held fixed: (times, features)."""
        return self.strength * self.basis.coefficients(self.sensitivity)

    def directions(self, state: PathState, variance: Tensor) -> Tensor:
        """∂σ²/∂coefficients, less the basis's time weights: (paths, features)."""
        return self._to_variance(state, self.basis.features(state))

    def size(self, coefficients: Tensor) -> Tensor:
        """The mean square of ℓ as a share of the local variance."""
        return self.basis.mean_square(self.relative(coefficients))

    def cost(self, coefficients: Tensor) -> Tensor:
        """Calibration's regularisation penalty, which shrinks the coefficients toward zero."""
        return self.basis.cost(self.relative(coefficients))

    def relative(self, coefficients: Tensor) -> Tensor:
        """Values of ℓ as shares of the local variance, whatever the form."""
        typical_variance = self.scales.spread**2 / self.scales.horizon
        return coefficients / typical_variance if self.additive else coefficients

    def _to_variance(self, state: PathState, signals: Tensor) -> Tensor:
        signals = state.centre(signals) if self.centred else signals
        local = state.local_variance
        return (
            signals
            if self.additive
            else signals * (local if signals.dim() == 1 else local[:, None])
        )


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
        occupied, local = coefficients.tensor_split([-self._n_knots], dim=1)
        return super().size(occupied.contiguous()) + local.square().mean()

    def cost(self, coefficients: Tensor) -> Tensor:
        occupied, local = coefficients.tensor_split([-self._n_knots], dim=1)
        return super().cost(occupied.contiguous()) + local.square().mean()

    def _adjustment(self) -> Tensor:
        return self.strength * self._unit * self.adjustment

    def _local_hats(self, state: PathState) -> Tensor:
        """σ²_loc times hats that widen with the distribution: (paths, knots)."""
        deviations = state.log_spot / float(state.grid.deviation[state.n + 1])
        return state.local_variance[:, None] * hat_weights(deviations, self.local_knots)
