"""The one simulator, the paper's Algorithm 1, for any volatility model:

X ← X·exp(σ·√Δt·Z + ∫(r − q) − σ²·Δt/2) − dividend,    σ² = max(model's, σ²_loc / 100).

`walk` defines it, in torch. Repricing on the CPU takes the same step compiled, where there is one.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from lovcli.arrays import Flags
from lovcli.engine.device import check_paths
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.interpolation import Cells
from lovcli.engine.models.base import Local, VolatilityModel
from lovcli.engine.models.lov import Lov
from lovcli.engine.models.pdv import Pdv
from lovcli.engine.shocks import antithetic_normals, sobol_count, sobol_normals, split_in_two
from lovcli.engine.state import (
    LEAST_RELATIVE_SPOT,
    KeptPaths,
    PathState,
    ProjectionTables,
    SimulatedStep,
    least_variance,
)

if TYPE_CHECKING:
    from lovcli.engine.compiled.walk import CompiledWalk

N_BANDS = 5
"""The paper's number of occupation bands among the exercise regressors."""


@dataclass(frozen=True)
class Paths:
    """A simulation's record. Tensors are (steps, paths), and `log_spot` has the last date too."""

    grid: SimulationGrid
    log_spot: Tensor
    variance: Tensor
    local_variance: Tensor
    node: Tensor
    """The nearest node of the spot grid."""
    last_state: PathState

    @property
    def n_floored(self) -> Tensor:
        return (self.variance <= least_variance(self.local_variance)).sum()

    @property
    def excess_variance(self) -> Tensor:
        return self.variance - self.local_variance

    @property
    def n_paths(self) -> int:
        return self.log_spot.shape[1]

    def spot(self, n: int | slice | Tensor) -> Tensor:
        """The spot in money on the given dates."""
        return self.grid.spot * self.log_spot[n].exp()

    @cached_property
    def bands(self) -> Tensor:
        """The occupation of each fifth of the corridors: (steps, paths, 5)."""
        corridors, times = self.last_state.corridors, self.grid.timeline.times
        return corridors.in_bands(self.log_spot[:-1].detach(), times - times[0], N_BANDS)

    @property
    def last_occupation(self) -> Tensor:
        """That of `last_state`, even if the model did not need it: (paths, corridors)."""
        state, times = self.last_state, self.grid.timeline.times - self.grid.timeline.times[0]
        if state.occupation.numel():
            return state.occupation
        occupation = state.corridors.start(self.log_spot[0])
        for n in range(state.n):
            occupation = state.corridors.advance(occupation, self.log_spot[n], *times[n : n + 2])
        return occupation


def draw_shocks(
    model: VolatilityModel, grid: SimulationGrid, n_paths: int, generator: torch.Generator
) -> Tensor:
    """Antithetic shocks for one simulation of the model."""
    n_steps = grid.timeline.n_steps
    check_paths(n_paths, n_steps, model.corridors.covering(grid.horizon).count)
    return antithetic_normals(generator, model.n_factors, n_steps, n_paths, grid.device)


def draw_sobol_shocks(
    model: VolatilityModel,
    grid: SimulationGrid,
    n_paths: int,
    generator: torch.Generator,
    n_steps: int | None = None,
    other_names: Sequence[VolatilityModel] = (),
) -> Tensor:
    """Sobol shocks (factors, steps, paths), for `n_paths` rounded up to a power of two.

    They cover the whole grid, or its first `n_steps`. With the models of `other_names`, there is
    first an independent factor for each spot, and then come each model's other factors in turn.
    """
    models = model, *other_names
    n_paths, n_steps = sobol_count(n_paths), n_steps or grid.timeline.n_steps
    check_paths(n_paths, n_steps, model.corridors.covering(grid.horizon).count)
    times = grid.elapsed if grid.shock_times is None else grid.shock_times
    n_past = len(times) - len(grid.elapsed)
    times = grid.elapsed[::2] if grid.is_halved else times[: n_past + n_steps + 1]
    spot = sobol_normals(generator, times, n_paths, grid.device, len(models))
    n_others = sum(each.n_factors - 1 for each in models)
    others = torch.randn(n_others, *spot.shape[1:], generator=generator)
    shocks = torch.cat([spot, others.to(grid.device)]) if len(others) else spot
    return split_in_two(shocks, generator)[:, :n_steps] if grid.is_halved else shocks[:, n_past:]


def walk(
    model: VolatilityModel,
    grid: SimulationGrid,
    shocks: Tensor,
    with_occupation: bool = False,
    tables: ProjectionTables | None = None,
) -> Iterator[SimulatedStep]:
    """Take each step in turn, keeping nothing. `shocks` is (factors, steps, paths).

    It stops with the shocks. The occupation is tracked if the model reads it, or if the caller asks
    to.
    """
    variance_of, corridors = model.start(grid), model.corridors.covering(grid.horizon)
    log_spot = shocks.new_zeros(shocks.shape[-1:])
    memory, remember = model.start_memory(grid)
    memory = memory[:, None].expand(-1, len(log_spot))
    with_occupation = with_occupation or model.reads_occupation
    occupation = corridors.start(log_spot) if with_occupation else shocks.new_zeros(0)
    fixings: dict[int, tuple[Tensor, Cells]] = {}
    by_step = grid.timeline.dividends, grid.tensor(grid.log_growth), grid.variance, shocks.unbind(1)
    for n, (dividend, log_growth, variances, own_shocks) in enumerate(zip(*by_step, strict=False)):
        cells = Cells.locate(grid.position(log_spot), grid.spot_grid.size)
        local = cells.read(variances)
        state = PathState(
            grid,
            n,
            log_spot,
            cells,
            local,
            corridors,
            occupation,
            memory,
            own_shocks,
            model.kernel_widens,
            tables,
            fixings,
        )
        variance, dt = torch.maximum(variance_of(state), least_variance(local)), state.dt
        drift = torch.add(log_growth, variance, alpha=-dt / 2)
        move = drift.addcmul_(variance.sqrt(), own_shocks[0], value=math.sqrt(dt))
        landed, memory = log_spot + move, remember(state, variance, move)
        if dividend:
            landed = (landed.exp() - dividend / grid.spot).clamp(min=LEAST_RELATIVE_SPOT).log()
        yield SimulatedStep(state, variance, landed)
        if with_occupation:
            occupation = corridors.advance(occupation, log_spot, state.t, state.t + dt)
        log_spot = landed


def repricing_walk(
    model: VolatilityModel,
    grid: SimulationGrid,
    shocks: Tensor,
    with_occupation: bool = False,
    tables: ProjectionTables | None = None,
) -> Iterator[SimulatedStep]:
    """`walk`, compiled if it can be. A state then has no occupation, unless that is asked for."""
    if not with_occupation and (compiled := _compiled(model, grid, shocks, tables)):
        return compiled.steps()
    return walk(model, grid, shocks, with_occupation, tables)


def can_compile(like: Tensor) -> bool:
    """Whether compiled loops may stand in for torch: on the CPU, and with no gradient wanted."""
    return like.is_cpu and like.dtype == torch.float32 and not torch.is_grad_enabled()


def _compiled(
    model: VolatilityModel, grid: SimulationGrid, shocks: Tensor, tables: ProjectionTables | None
) -> "CompiledWalk | None":
    # A subclass may have another rule for its variance.
    if type(model) not in (Local, Lov, Pdv) or not can_compile(shocks):
        return None
    from lovcli.engine.compiled.walk import CompiledWalk

    return CompiledWalk(model, grid, shocks, tables)


def simulate(
    model: VolatilityModel,
    grid: SimulationGrid,
    shocks: Tensor,
    tables: ProjectionTables | None = None,
    walker: Callable[..., Iterator[SimulatedStep]] = walk,
) -> Paths:
    """Run the model and record it. Differentiable in the model's parameters."""
    log_spots, variances, local_variances, nodes = [], [], [], []
    for step in walker(model, grid, shocks, tables=tables):
        state = step.state
        log_spots.append(state.log_spot)
        variances.append(step.variance)
        local_variances.append(state.local_variance)
        nodes.append(state.node)
    return Paths(
        grid,
        torch.stack([*log_spots, step.next_log_spot]),
        torch.stack(variances),
        torch.stack(local_variances),
        torch.stack(nodes),
        last_state=state,
    )


@torch.no_grad()
def kept_paths(
    model: VolatilityModel,
    grid: SimulationGrid,
    shocks: Tensor,
    kept: Flags,
    tables: ProjectionTables | None = None,
    with_excess: bool = False,
) -> KeptPaths:
    """Simulate up to the last of the dates that `kept` flags, of which today is the first."""
    dates, times = np.flatnonzero(kept), grid.timeline.times
    shocks, periods = shocks[:, : dates[-1]], np.cumsum(kept[: dates[-1]]) - 1
    shares = grid.timeline.steps[: dates[-1]] / np.diff(times[dates])[periods]
    log_spot = shocks.new_empty(len(dates), shocks.shape[-1])
    log_spot[0], variance = 0.0, torch.empty_like(log_spot[1:])
    excess = torch.empty_like(variance) if with_excess else None
    paths = KeptPaths(grid.spot, log_spot, variance, excess)
    if compiled := _compiled(model, grid, shocks, tables):
        compiled.fill(paths, periods, shares)
        return paths
    for n, step in enumerate(walk(model, grid, shocks, tables=tables)):
        period, share = periods[n], shares[n]
        variance[period] = share * step.variance + (0 if kept[n] else variance[period])
        if excess is not None:
            excess[period] = share * step.excess_variance + (0 if kept[n] else excess[period])
        log_spot[period + 1] = step.next_log_spot
    return paths


def frozen_centring(
    model: VolatilityModel, grid: SimulationGrid, shocks: Tensor
) -> tuple[ProjectionTables, float]:
    """Return the conditional means on these shocks, and the first step's vol over local vol."""
    tables, kept = ProjectionTables(), np.zeros(shocks.shape[1] + 1, bool)
    kept[[0, 1, -1]] = True
    _, _, variance, excess = kept_paths(model, grid, shocks, kept, tables, with_excess=True)
    assert excess is not None
    return tables.freeze(), float(variance[0, 0] / (variance - excess)[0, 0]) ** 0.5
