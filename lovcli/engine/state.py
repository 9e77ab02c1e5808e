"""What a volatility model sees on each date: the paths, and their means given the spot.

Those conditional expectations are estimated across the paths, which is the particle method.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lovcli.arrays import Floats, Indices
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.interpolation import Cells, affine, asinh, constant
from lovcli.engine.occupation import Corridors

VARIANCE_FLOOR = 0.01
"""Of the local variance. The multiplicative form, with |ℓ| ≤ 0.49, never falls under twice this."""
LEAST_RELATIVE_SPOT = 1e-8
"""A stock that a dividend has wiped out stays at this share of today's spot, where logs exist."""

# Binning and reading back each add (h/4)²/6 to the kernel's variance of h²/7, and so widen it 7%.
BINS_PER_BANDWIDTH = 4

# The bins reach this far from the forward. The few paths beyond share the outermost ones.
_PROJECTED_DEVIATIONS = 8


def kernel_range(
    grid: SimulationGrid, n: Indices, n_paths: int, widens: bool
) -> tuple[Floats, Floats, Floats]:
    """The bins' centre and reach on dates n, and the kernel's half-width c·σ·√max(τ, t₀)·J^(−1/5).

    They are in log-spot or, if the kernel `widens`, in asinh of the deviations from the forward.
    """
    settings, later = grid.settings, np.maximum(n, 1)  # today all paths coincide: any width serves
    stretch = np.maximum(
        1.0, settings.bandwidth_min_years / (grid.elapsed[later] - grid.elapsed[0])
    )
    width = settings.bandwidth * stretch**0.5 * n_paths**-0.2
    if widens:
        return 0 * width, 0 * width + _PROJECTED_DEVIATIONS / 2, width
    deviation = grid.deviation[later]
    return grid.log_forward[n], _PROJECTED_DEVIATIONS * deviation, width * deviation


def bin_layout(reach: Floats, bandwidth: Floats) -> tuple[Floats, Indices]:
    """The bins' spacing, and their number on each side of the centre."""
    spacing = bandwidth / BINS_PER_BANDWIDTH
    return spacing, np.maximum(np.ceil(reach / spacing), 1).astype(np.intp)


class Projection:
    """Nadaraya and Watson's estimate with the quartic kernel ψ(u) = (1 − u²)₊²:

        Ê[f | Xⱼ] = Σᵢ ψ((Xⱼ − Xᵢ)/h)·fᵢ / Σᵢ ψ((Xⱼ − Xᵢ)/h),    X in log-spot.

    Paths are spread linearly on bins a quarter of h apart, and the bins are smoothed. That costs
    O(paths), not O(paths²). All weights are positive, so a bound on f holds for the estimate too.
    """

    def __init__(self, log_spot: Tensor, centre: float, reach: float, bandwidth: float) -> None:
        layout = bin_layout(np.array(reach), np.array(bandwidth))
        spacing, half = float(layout[0]), int(layout[1])
        self._lowest, self._spacing = centre - half * spacing, spacing
        self._kernel = _kernel_matrix(2 * half + 1, log_spot.device)
        position = affine(log_spot - centre if centre else log_spot, 1 / spacing, half)
        self._cells = Cells.locate(position, 2 * half + 1)
        # Only bins that no path reads can be empty; the clamp keeps their gradients finite.
        self._mass = self._smooth(torch.ones_like(log_spot)).clamp(min=1e-6)

    def __call__(self, values: Tensor) -> Tensor:
        """Ê[values | X] on each path. `values` is (paths,) or (paths, features)."""
        mass = self._mass if values.dim() == 1 else self._mass[:, None]
        return self._cells.read(self._smooth(values) / mass)

    def table(self, values: Tensor) -> "ConditionalMeans":
        """Ê[values | X] at any X. A bin that no path is near takes the nearest one's mean."""
        bins = torch.arange(len(self._mass), device=values.device)
        gaps = (bins[:, None] - bins).abs() + len(bins) * (self._mass < 0.5)
        means = (self._smooth(values) / self._mass)[gaps.argmin(dim=1)]
        return ConditionalMeans(self._lowest, self._spacing, means)

    def _smooth(self, values: Tensor) -> Tensor:
        bins = values.new_zeros(self._kernel.shape[:1] + values.shape[1:])
        return self._kernel @ self._cells.spread(values, bins)


class ConditionalMeans(NamedTuple):
    """One projection's result, on evenly spaced log-spots."""

    lowest: float
    spacing: float
    means: Tensor

    def at(self, log_spot: Tensor) -> Tensor:
        return Cells.locate((log_spot - self.lowest) / self.spacing, len(self.means)).read(
            self.means
        )


@dataclass(frozen=True)
class ProjectionTables:
    """Every Ê[· | X] of one simulation, by step and in the order that the model asked for them.

    Once frozen they make paths independent: a few can be run from any state, with no particles.
    """

    by_step: dict[int, list[ConditionalMeans]] = field(default_factory=dict)
    frozen: bool = False

    def freeze(self) -> "ProjectionTables":
        return ProjectionTables(self.by_step, frozen=True)

    def recording(self, n: int, projection: Projection) -> Callable[[Tensor], Tensor]:
        def project(values: Tensor) -> Tensor:
            self.by_step.setdefault(n, []).append(projection.table(values))
            return projection(values)

        return project

    def replaying(self, n: int, log_spot: Tensor) -> Callable[[Tensor], Tensor]:
        recorded = iter(self.by_step.get(n, ()))
        return lambda values: next(recorded).at(log_spot)


@cache
def _kernel_matrix(n_bins: int, device: torch.device) -> Tensor:
    bins = torch.arange(n_bins, dtype=torch.float32, device=device)
    u = (bins[:, None] - bins) / BINS_PER_BANDWIDTH
    return (1 - u**2).clamp(min=0) ** 2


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
        n, tables, widens = self.n, self.tables, self.kernel_widens
        place = asinh(self.deviations) if widens else self.log_spot
        if tables and tables.frozen:
            return tables.replaying(n, place)
        ranges = kernel_range(self.grid, np.array(n), len(place), widens)
        projection = Projection(place, *map(float, ranges))
        return tables.recording(n, projection) if tables else projection

    def centre(self, values: Tensor) -> Tensor:
        """values − Ê[values | X]: the part that cannot move a European price."""
        return values - self.project(values)


class SimulatedStep(NamedTuple):
    """A step: where the paths stood, the variance they took, and where they landed."""

    state: PathState
    variance: Tensor
    next_log_spot: Tensor

    @property
    def excess_variance(self) -> Tensor:
        return self.variance - self.state.local_variance

    @property
    def floored(self) -> Tensor:
        return self.variance <= least_variance(self.state.local_variance)


class KeptPaths(NamedTuple):
    """What payoffs need of one underlying's paths, on the dates that are kept."""

    spot: float
    log_spot: Tensor
    """(dates, paths), relative to `spot`."""
    variance: Tensor
    """The mean of σ² from each date to the next: (dates − 1, paths)."""
    excess_variance: Tensor | None = None
    """The same of σ² − σ²_loc, if it was asked for."""


def least_variance(local_variance: Tensor) -> Tensor:
    return constant(VARIANCE_FLOOR, local_variance.device) * local_variance
