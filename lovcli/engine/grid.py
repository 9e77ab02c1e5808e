"""The local-volatility model laid out for simulation: dates, carry and a variance table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from lovcli.arrays import Flags, Floats, Indices
from lovcli.engine.device import check_steps
from lovcli.engine.interpolation import affine, asinh
from lovcli.engine.settings import SimulationSettings
from lovcli.localvol.greeks.bumps import paying
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.grids import SpotGrid, Timeline, subdivide
from lovcli.localvol.pde.scheme import PdeStep, build_steps

# Of the variance table and the control variates. At flat vol, nodes are then 0.014 of the last
# date's standard deviation apart at the spot, and 0.06 of it one deviation away.
_NODES = 129


@dataclass(frozen=True)
class SimulationGrid:
    """All that a simulation takes from the market.

    Throughout the engine `log_spot` is log(X / X₀), and tensors are float32, which every device
    has. Per-date numbers stay on the host, so that reading one never waits for the device.
    """

    local_vol: LocalVol
    settings: SimulationSettings
    device: torch.device
    timeline: Timeline
    spot_grid: SpotGrid
    variance: Tensor
    """Local variance over each step: (steps, nodes)."""
    log_growth: Floats
    """∫(r − q) over each step."""
    discount: Floats
    log_forward: Floats
    deviation: Floats
    """The last three on each date; `deviation` is that of log-spot, from at-the-money vols."""
    shock_times: Floats | None = None
    """If it takes the last of another grid's Sobol shocks: that grid's `elapsed`."""
    is_halved: bool = False
    """Whether each pair of its steps shares out one Sobol shock of a grid with half as many."""

    @classmethod
    def build(
        cls,
        local_vol: LocalVol,
        dates: Floats,
        settings: SimulationSettings,
        device: torch.device,
        steps_to_a_date: int = 0,
        substeps: int = 1,
    ) -> "SimulationGrid":
        """Steps that land on every ex-date and on each of `dates`, at least so many to each.

        Each is then cut into `substeps`.
        """
        dates = np.unique(dates)
        clock = local_vol.surface.clock
        ends = _step_ends(clock.elapsed(dates), settings, steps_to_a_date)
        ends = np.linspace(np.append(0.0, ends[:-1]), ends, substeps + 1)[1:].ravel()
        timeline = Timeline.through(clock.time_at(ends), local_vol.carry)
        check_steps(timeline.n_steps)
        return cls.on(local_vol, timeline, _spot_grid(local_vol, dates[-1]), settings, device)

    @classmethod
    def on(
        cls,
        local_vol: LocalVol,
        timeline: Timeline,
        spot_grid: SpotGrid,
        settings: SimulationSettings,
        device: torch.device,
    ) -> "SimulationGrid":
        """On the given dates and nodes. The paths start on the timeline's first date."""
        carry, times = local_vol.carry, timeline.times
        discount = carry.discount(times)
        forward = np.maximum(carry.forward(times) / carry.spot, 1e-3)
        variance = local_vol.surface.variance(times[:-1], times[1:], spot_grid.nodes)
        return cls(
            local_vol,
            settings,
            device,
            timeline,
            spot_grid,
            variance=torch.tensor(variance, dtype=torch.float32, device=device),
            log_growth=np.diff(np.log(carry.growth(times))),
            discount=discount / discount[0],
            log_forward=np.log(forward / forward[0]),
            deviation=np.sqrt(
                np.append(0.0, np.cumsum(variance[:, spot_grid.origin] * timeline.steps))
            ),
        )

    def seen_later(self, years: float, local_vol: LocalVol) -> "SimulationGrid":
        """The steps from one of its dates on, in that day's market, with the same Sobol shocks.

        It must land on that market's ex-dates too.
        """
        times = self.timeline.times[self.timeline.index(np.array([years]))[0] :]
        timeline = paying(Timeline(times - times[0], np.zeros(len(times) - 1)), local_vol.carry)
        spot_grid = _spot_grid(local_vol, timeline.times[-1])
        later = self.on(local_vol, timeline, spot_grid, self.settings, self.device)
        return replace(later, shock_times=self.elapsed)

    def with_dates(self, timeline: Timeline) -> "SimulationGrid":
        return self.on(self.local_vol, timeline, self.spot_grid, self.settings, self.device)

    def halved(self, like: "SimulationGrid") -> "SimulationGrid":
        """The same Brownian paths, with each step cut where it halves the variance time of `like`.

        That is this grid, or another name's on the same dates.
        """
        middles = like.local_vol.surface.clock.time_at((like.elapsed[:-1] + like.elapsed[1:]) / 2)
        dividends = np.column_stack([0 * middles, self.timeline.dividends]).ravel()
        timeline = Timeline(np.sort(np.append(self.timeline.times, middles)), dividends)
        return replace(self.with_dates(timeline), is_halved=True)

    @property
    def spot(self) -> float:
        """Today's spot X₀, in money."""
        return self.spot_grid.spot

    @property
    def horizon(self) -> float:
        return float(self.timeline.times[-1])

    @cached_property
    def elapsed(self) -> Floats:
        """The variance time on each date."""
        return self.local_vol.surface.clock.elapsed(self.timeline.times)

    @cached_property
    def pde_steps(self) -> list[PdeStep]:
        """The local-vol PDE's steps between the same dates."""
        return build_steps(self.local_vol, self.spot_grid, self.timeline)

    def tensor(self, values: Floats | Flags | Indices) -> Tensor:
        return torch.tensor(values, dtype=torch.float32, device=self.device)

    def position(self, log_spot: Tensor) -> Tensor:
        """Each log-spot's fractional node number on the spot grid, which may be beyond its ends."""
        spot_grid = self.spot_grid
        in_cores = affine(log_spot, 1 / spot_grid.core, 0)
        return affine(asinh(in_cores), 1 / spot_grid.pitch, spot_grid.origin)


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
    return [grid.with_dates(paying(common, grid.local_vol.carry)) for grid in grids]


def around_dividends(timeline: Timeline) -> Flags:
    """The dates on each side of a step that pays one."""
    pays = timeline.dividends > 0
    return np.asarray(np.append(pays, False) | np.append(False, pays))


def _spot_grid(local_vol: LocalVol, horizon: float) -> SpotGrid:
    return SpotGrid.covering(local_vol, horizon / 16, horizon, _NODES)


def _step_ends(dates: Floats, settings: SimulationSettings, steps_to_a_date: int) -> Floats:
    """All in variance time, so that an earnings day gets the steps of the weeks it is worth."""
    # `subdivide` takes a step for each unit of `count`, which grows as log t once steps coarsen.
    coarsen_at = min(settings.coarsen_after or np.inf, dates[-1])
    times = np.unique(np.append(0.0, np.geomspace(coarsen_at, dates[-1], 50)))
    count = np.minimum(times, coarsen_at) + coarsen_at * np.log(np.maximum(times / coarsen_at, 1.0))
    usual = subdivide(dates, times, settings.steps_per_year * count)
    # Until then a usual step is too large a share of the time elapsed.
    graded_until = min(steps_to_a_date / settings.steps_per_year, dates[-1])
    if graded_until < dates[0]:
        return usual
    ends = np.union1d(dates[dates < graded_until], usual[usual >= graded_until][:1])
    times = np.append(0.0, np.geomspace(dates[0], ends[-1] + 1e-9, 50))
    count = steps_to_a_date * np.append(0.0, 1 + np.log(times[1:] / dates[0]))
    return np.union1d(subdivide(ends, times, count), usual[usual >= graded_until])
