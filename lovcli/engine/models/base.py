"""What every volatility model provides, and local vol as the simplest."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
from torch import Tensor, nn

from lovcli.arrays import Flags
from lovcli.engine.dynamics import Dynamics
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.occupation import Corridors
from lovcli.engine.state import PathState
from lovcli.engine.vix_tables import VixTables
from lovcli.localvol.vanillas import Vanillas
from lovcli.market.curves import Carry

VarianceRule = Callable[[PathState], Tensor]
MemoryRule = Callable[[PathState, Tensor, Tensor], Tensor]
"""The next date's memory, from a step's state, its variance and its return before any dividend."""


class VolatilityModel(nn.Module):
    """A rule for the instantaneous variance σ², in 1/years.

    A `centred` model has E[σ² | X] = σ²_loc, so its European prices are local volatility's.
    """

    centred = True
    n_factors = 1
    kernel_widens = False
    """Whether Ê averages over a wider range of spots far from the forward, where paths are few."""
    steps_to_a_raw_payoff = 0
    """The fewest time steps before an expiry that is priced with no control variate."""
    reads_surface = True
    """Whether its prices depend on the local-vol surface."""
    tolerated_floor_share = 0.001
    """The share of steps that may be floored before European prices move. The floor can add a whole
    local variance, so this adds 0.1% to the mean variance."""
    dynamics: Dynamics | None
    """The part that a price history can fit and give a starting memory, if there is one."""
    vix_tables: VixTables | None = None
    """What was fitted to VIX options. Only a model with dynamics can have them."""

    def __init__(self, corridors: Corridors) -> None:
        super().__init__()
        self.corridors, self.dynamics = corridors, None

    @property
    def is_local_vol(self) -> bool:
        """Whether σ² is the local variance on every path, so that nothing needs simulating."""
        return False

    @property
    def reads_occupation(self) -> bool:
        """If not, the simulator spares itself the corridors, which are most of its work."""
        return False

    @property
    def control_vol(self) -> float | None:
        """The flat vol to use as a control variate, for a model that ignores the surface."""
        return None

    def with_dynamics(self, dynamics: Dynamics) -> Self:
        """A copy with other dynamics, which shares all else. Only for a model that has some."""
        raise NotImplementedError

    def with_vix_tables(self, tables: VixTables | None) -> Self:
        """A copy with other tables, which shares all else."""
        other = copy.copy(self)
        other.vix_tables = tables
        return other

    def with_weights(self, weights: Mapping[str, Any]) -> Self:
        """A copy that holds the weights of a saved model like this one."""
        other = copy.deepcopy(self)
        other.load_state_dict(weights)
        return other

    def can_load(self, weights: Mapping[str, Any]) -> bool:
        """Whether saved weights have this model's names and shapes."""
        try:
            self.with_weights(weights)
        except RuntimeError:
            return False
        return True

    def can_move(self, options: Vanillas, carry: Carry) -> Flags:
        """The options whose prices can differ from local vol's."""
        return options.may_exercise_early(carry) | (not self.centred)

    def start(self, grid: SimulationGrid) -> VarianceRule:
        """The rule for one simulation."""
        raise NotImplementedError

    def start_memory(self, grid: SimulationGrid) -> tuple[Tensor, MemoryRule]:
        """The numbers that a path carries besides its occupation, today (k,), and their rule."""
        return grid.tensor(np.zeros(0)), lambda state, variance, move: state.memory

    def regressors(self, state: PathState) -> Tensor:
        """The memory (k, paths), on scales in which future variance is roughly log-linear."""
        return state.memory


class Local(VolatilityModel):
    """σ² = σ²_loc(t, X)."""

    is_local_vol = True

    def start(self, grid: SimulationGrid) -> VarianceRule:
        return lambda state: state.local_variance
