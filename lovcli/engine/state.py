"""What a volatility model sees on each date."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lovcli.engine.grid import SimulationGrid
from lovcli.engine.interpolation import Cells, asinh
from lovcli.engine.memory.occupation import Corridors
from lovcli.engine.projection import Projection, ProjectionTables

# The bins reach this far from the forward. The few paths beyond share the outermost ones.
_PROJECTED_DEVIATIONS = 8


@dataclass(frozen=True)
class PathState:
    """All paths at the start of step `n`. Tensors are (paths,) unless said otherwise."""

    grid: SimulationGrid
    n: int
    log_spot: Tensor
    cells: Cells
    """Where each path stands on the spot grid."""
    local_variance: Tensor
    corridors: Corridors
    occupation: Tensor
    """(paths, corridors), over the time before this date. Empty if nothing is to read it."""
    memory: Tensor
    """(k, paths): whatever else the model carries."""
    shocks: Tensor
    """(factors, paths), of the step to come: for a model's next state, not this variance."""
    kernel_widens: bool
    tables: ProjectionTables | None
    fixings: dict[int, tuple[Tensor, Cells]]
    """What `VixTables` has fixed on each path so far. One dict serves a whole simulation."""

    @property
    def t(self) -> float:
        """Years since the paths started."""
        return float(self.grid.timeline.times[self.n] - self.grid.timeline.times[0])

    @property
    def dt(self) -> float:
        return float(self.grid.timeline.times[self.n + 1] - self.grid.timeline.times[self.n])

    @property
    def node(self) -> Tensor:
        """The nearest node of the spot grid."""
        return self.cells.left.int() + self.cells.share.detach().round().int()

    @cached_property
    def deviations(self) -> Tensor:
        """The log-spot in standard deviations from the forward."""
        per_deviation = 1 / float(self.grid.deviation[max(self.n, 1)])
        at_the_spot = self.log_spot.new_full((), -self.grid.log_forward[self.n] * per_deviation)
        return torch.add(at_the_spot, self.log_spot, alpha=per_deviation)

    @cached_property
    def project(self) -> Callable[[Tensor], Tensor]:
        """Ê[· | X] across these paths or, from frozen tables, across those that filled them."""
        grid, n, tables = self.grid, self.n, self.tables
        place, centre = self.log_spot, float(grid.log_forward[n])
        deviation = float(grid.deviation[max(n, 1)])
        reach, bandwidth = _PROJECTED_DEVIATIONS * deviation, grid.bandwidth(n, place.shape[0])
        if self.kernel_widens:
            place, centre = asinh(self.deviations), 0.0
            reach, bandwidth = _PROJECTED_DEVIATIONS / 2, bandwidth / deviation
        if tables and tables.frozen:
            return tables.replaying(n, place)
        projection = Projection(place, centre, reach, bandwidth)
        return tables.recording(n, projection) if tables else projection

    def centre(self, values: Tensor) -> Tensor:
        """values − Ê[values | X]: the part that cannot move a European price."""
        return values - self.project(values)
