"""What a volatility model sees on each date, and what it must provide."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor, nn

from lovcli.arrays import Flags
from lovcli.engine.lattice import Lattice
from lovcli.engine.occupation import Corridors
from lovcli.engine.projection import Projection
from lovcli.localvol.vanillas import Vanillas
from lovcli.market.curves import Carry

_PROJECTED_DEVIATIONS = 8


@dataclass(frozen=True)
class Moment:
    """All paths at the start of step `n`. Tensors are (paths,) unless said otherwise."""

    lattice: Lattice
    n: int
    log_spot: Tensor
    position: Tensor
    """On the lattice's spot grid."""
    local_variance: Tensor
    occupation: Tensor
    """(paths, corridors), over the time before this date."""
    shocks: Tensor
    """(factors, paths), of the step to come: for a model's next state, not this variance."""

    @property
    def t(self) -> float:
        return float(self.lattice.timeline.times[self.n])

    @property
    def dt(self) -> float:
        return float(self.lattice.timeline.times[self.n + 1]) - self.t

    @cached_property
    def project(self) -> Projection:
        """Ê[· | X] across these paths."""
        lattice, n = self.lattice, self.n
        return Projection(
            self.log_spot,
            centre=lattice.start + float(lattice.log_forward[n]),
            reach=_PROJECTED_DEVIATIONS * float(lattice.deviation[max(n, 1)]),
            bandwidth=lattice.bandwidth(n, len(self.log_spot)),
        )

    def centre(self, values: Tensor) -> Tensor:
        """values − Ê[values | X]: the part that cannot move a European price."""
        return values - self.project(values)


VarianceRule = Callable[[Moment], Tensor]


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

    def start(self, lattice: Lattice) -> VarianceRule:
        """The rule for one simulation. It is called once a step, in order, and may keep state."""
        raise NotImplementedError
