"""What every volatility model provides."""

from collections.abc import Callable

from torch import Tensor, nn

from lovcli.arrays import Flags
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.memory.occupation import Corridors
from lovcli.engine.state import PathState
from lovcli.localvol.vanillas import Vanillas
from lovcli.market.curves import Carry

VarianceRule = Callable[[PathState], Tensor]


class VolatilityModel(nn.Module):
    """A rule for the instantaneous variance σ², in 1/years.

    A `centred` model has E[σ² | X] = σ²_loc, so its European prices are local volatility's.
    """

    centred = True
    n_factors = 1

    def __init__(self, corridors: Corridors) -> None:
        super().__init__()
        self.corridors = corridors

    @property
    def is_local_vol(self) -> bool:
        """Whether σ² is the local variance on every path, so that nothing needs simulating."""
        return False

    def can_move(self, options: Vanillas, carry: Carry) -> Flags:
        """The options whose prices can differ from local vol's."""
        return options.may_exercise_early(carry) | (not self.centred)

    def start(self, grid: SimulationGrid) -> VarianceRule:
        """The rule for one simulation. It is called once a step, in order, and may keep state."""
        raise NotImplementedError
