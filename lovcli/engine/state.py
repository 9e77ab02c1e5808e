"""What a volatility model sees on each date."""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from lovcli.engine.grid import SimulationGrid
from lovcli.engine.projection import Projection

_PROJECTED_DEVIATIONS = 8


@dataclass(frozen=True)
class PathState:
    """All paths at the start of step `n`. Tensors are (paths,) unless said otherwise."""

    grid: SimulationGrid
    n: int
    log_spot: Tensor
    position: Tensor
    """Where each path stands on the spot grid, as a fractional node number."""
    local_variance: Tensor
    occupation: Tensor
    """(paths, corridors), over the time before this date."""
    shocks: Tensor
    """(factors, paths), of the step to come: for a model's next state, not this variance."""

    @property
    def t(self) -> float:
        return float(self.grid.timeline.times[self.n])

    @property
    def dt(self) -> float:
        return float(self.grid.timeline.times[self.n + 1]) - self.t

    @cached_property
    def project(self) -> Projection:
        """Ê[· | X] across these paths."""
        grid, n = self.grid, self.n
        return Projection(
            self.log_spot,
            centre=grid.start + float(grid.log_forward[n]),
            reach=_PROJECTED_DEVIATIONS * float(grid.deviation[max(n, 1)]),
            bandwidth=grid.bandwidth(n, len(self.log_spot)),
        )

    def centre(self, values: Tensor) -> Tensor:
        """values − Ê[values | X]: the part that cannot move a European price."""
        return values - self.project(values)
