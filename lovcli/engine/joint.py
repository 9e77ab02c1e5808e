"""Several underlyings on common dates and correlated shocks.

Centring is for each name alone, so each takes its own `walk`, and keeps its own smiles.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lovcli.arrays import Flags, Floats
from lovcli.engine.device import check_steps
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.shocks import bridge, bridge_normals, seed_from
from lovcli.engine.simulation import walk
from lovcli.localvol.greeks.bumps import paying
from lovcli.localvol.pde.grids import Timeline, subdivide


class NamePaths(NamedTuple):
    """One name's, on the dates that are kept."""

    spot: float
    log_spot: Tensor
    """(dates, paths), relative to `spot`."""
    variance: Tensor
    """∫σ² from each date to the next: (dates − 1, paths)."""


def on_common_dates(grids: Sequence[SimulationGrid], dates: Floats) -> list[SimulationGrid]:
    """Steps that land on `dates` and on every ex-date, and are nowhere longer than any grid's."""
    timelines = [grid.timeline for grid in grids]
    knots = np.unique(np.hstack([each.times for each in timelines]))
    counts = [np.interp(knots, each.times, np.arange(len(each.times))) for each in timelines]
    finest = np.append(0.0, np.diff(counts).max(axis=0).cumsum())
    ex_dates = [each.times[around_dividends(each)] for each in timelines]
    required = np.unique(np.hstack([dates, *ex_dates]).round(12))
    ends = subdivide(required[required > 0], knots, finest)
    no_cash = replace(grids[0].local_vol.carry, dividend_times=np.zeros(0), dividends=np.zeros(0))
    common = Timeline.through(ends, no_cash)
    check_steps(common.n_steps)
    return [
        g.on(g.local_vol, paying(common, g.local_vol.carry), g.spot_grid, g.settings, g.device)
        for g in grids
    ]


def around_dividends(timeline: Timeline) -> Flags:
    """The dates on each side of a step that pays one."""
    pays = timeline.dividends > 0
    return np.asarray(np.append(pays, False) | np.append(False, pays))


class JointShocks:
    """Independent Sobol factors, one a name, which each name takes a mix of."""

    def __init__(
        self, n_names: int, times: Floats, n_paths: int, generator: torch.Generator
    ) -> None:
        self._times = times
        self._normals = bridge_normals(generator, len(times) - 1, n_paths, n_names)
        self._seeds = [seed_from(generator) for _ in range(n_names)]

    def of(self, name: int, root: Floats, model: VolatilityModel, grid: SimulationGrid) -> Tensor:
        """(factors, steps, paths), given a square root of the correlations.

        A grid of a later day takes the last steps. A model's other factors are its name's alone.
        """
        mixed = torch.einsum("sfp,f->sp", self._normals, torch.tensor(root[name]).float())
        generator = torch.Generator().manual_seed(self._seeds[name])
        others = torch.randn(model.n_factors - 1, *mixed.shape, generator=generator)
        shocks = torch.cat([bridge(mixed, self._times)[None], others])
        return shocks[:, -grid.timeline.n_steps :].to(grid.device)


def kept_paths(
    model: VolatilityModel, grid: SimulationGrid, shocks: Tensor, kept: Flags
) -> NamePaths:
    """Simulate up to the last of the dates that `kept` flags, of which today is the first."""
    n_dates, n_paths = int(kept.sum()), shocks.shape[-1]
    log_spot, variance = shocks.new_zeros(n_dates, n_paths), shocks.new_zeros(n_dates - 1, n_paths)
    rows = np.cumsum(kept)
    for n, step in enumerate(walk(model, grid, shocks[:, : np.flatnonzero(kept)[-1]])):
        variance[rows[n] - 1].add_(step.variance, alpha=step.state.dt)
        if kept[n + 1]:
            log_spot[rows[n]] = step.next_log_spot
    return NamePaths(grid.spot, log_spot, variance)
