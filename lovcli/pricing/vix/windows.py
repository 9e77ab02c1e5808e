"""Simulate the 30 days after each VIX date, and record what the regression for VIX needs."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lovcli.arrays import Floats
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.simulation import repricing_walk
from lovcli.engine.state import ProjectionTables, SimulatedStep
from lovcli.localvol.greeks.bumps import DAY
from lovcli.localvol.pde.scheme import apply_stencil
from lovcli.localvol.pde.variance import expected_variance
from lovcli.products.vix import WINDOW

Observer = Callable[[SimulatedStep], None]

# A move's effect on the variance is mostly spent within this share of the window, about a week.
_RESPONSE_SHARE = 0.25
# Before the first expiry. After one or two steps, the state would have too simple a distribution.
_LEAST_STEPS = 8

# The slopes change little from day to day, so one step stands for up to this many.
_STEPS_A_SAMPLE = 6


def vix_dates(expiries: Floats) -> Floats:
    """The dates that a simulation of VIX at these times must land on."""
    early = np.linspace(0, expiries.min(), _LEAST_STEPS + 1)[1:-1]
    return np.hstack([early if early[0] < DAY else [], expiries, expiries + WINDOW])


class WindowSample(NamedTuple):
    """The paths on one VIX date, and what they did in the 30 days after it."""

    local: Tensor
    """v(X), local vol's forecast, in variance a year: (paths,)."""
    state: Tensor
    """(k, paths), with the log-spot first and the mean of any tables last."""
    realised: Tensor
    """In variance a year: (paths,)."""
    hedges: Tensor
    """Martingale gains over the window, which are control variates for `realised`: (5, paths)."""

    def scaled(self, factor: Tensor | None) -> "WindowSample":
        """Return the sample with each path's variance scaled by its `factor`, if there is any."""
        if factor is None:
            return self
        local, realised, hedges = (factor * x for x in (self.local, self.realised, self.hedges))
        return WindowSample(local, self.state, realised, hedges)


class VixWindows:
    """The 30 days after each of some dates on a grid, with local vol's forecast through them."""

    def __init__(self, grid: SimulationGrid, expiries: Floats) -> None:
        self.grid = grid
        self.spans: list[list[int]] = grid.timeline.index(
            np.stack([expiries, expiries + WINDOW], axis=1)
        ).tolist()
        """Each window's first step, and the one after its last."""
        self._forecasts = [self._solve(first, end) for first, end in self.spans]

    def _solve(self, first: int, end: int) -> tuple[Tensor, Tensor]:
        """v on the first date (nodes,), and X·∂v/∂X of what remains after each step."""
        grid, times, spots = self.grid, self.grid.timeline.times, self.grid.spot_grid
        weight = 1 / (times[end] - times[first])
        forecast, to_come = expected_variance(
            grid.local_vol.surface, spots.nodes, grid.pde_steps[first:end], weight
        )
        return grid.tensor(forecast), grid.tensor(apply_stencil(spots.slope_stencil, to_come))

    def open_on(self, n: int) -> list[int]:
        """The windows that hold step n."""
        return [window for window, (first, end) in enumerate(self.spans) if first <= n < end]

    def sample(
        self,
        model: VolatilityModel,
        shocks: Tensor,
        in_full: bool = True,
        tables: ProjectionTables | None = None,
        observers: Sequence[Observer] = (),
        with_occupation: bool = False,
    ) -> list[WindowSample]:
        """One simulation. Unless it is wanted `in_full`, only the states are filled in."""
        samples, factors = dict[int, WindowSample](), dict[int, Tensor | None]()
        n_steps = max(end if in_full else first + 1 for first, end in self.spans)
        for step in repricing_walk(model, self.grid, shocks[:, :n_steps], with_occupation, tables):
            for observe in observers:
                observe(step)
            windows = self.open_on(step.state.n)
            for window in windows:
                if window not in samples:
                    samples[window] = self._start(window, model, step)
                    vix_tables = model.vix_tables
                    factors[window] = vix_tables.index_factor(step.state) if vix_tables else None
            if in_full and windows:
                self._accrue({window: samples[window] for window in windows}, step)
        return [samples[window].scaled(factors[window]) for window in range(len(self.spans))]

    def _start(self, window: int, model: VolatilityModel, step: SimulatedStep) -> WindowSample:
        state = step.state
        log_ratio = (step.variance / state.local_variance).log()
        known = torch.cat([torch.stack([state.log_spot, log_ratio]), model.regressors(state)])
        realised, hedges = torch.zeros_like(log_ratio), log_ratio.new_zeros(5, len(log_ratio))
        return WindowSample(state.cells.read(self._forecasts[window][0]), known, realised, hedges)

    def _accrue(self, samples: dict[int, WindowSample], step: SimulatedStep) -> None:
        """The hedges: local vol's delta, three other multiples of the return, and its square."""
        state, variance, times = step.state, step.variance, self.grid.timeline.times
        vol = variance.sqrt()
        move = vol * state.shocks[0] * state.dt**0.5
        scaled_move = move * vol * state.local_variance.rsqrt()
        excess_square = torch.addcmul(variance * -state.dt, move, move)
        for window, (_, _, realised, hedges) in samples.items():
            (first, end), slopes = self.spans[window], self._forecasts[window][1]
            left = (end - state.n - 1) / (end - first)
            realised.add_(variance, alpha=state.dt / (times[end] - times[first]))
            hedges[0].addcmul_(state.cells.read(slopes[state.n - first]), scaled_move)
            hedges[1].addcmul_(vol, move, value=left)
            hedges[2].addcmul_(state.local_variance, move, value=left)
            hedges[3].add_(move, alpha=-math.expm1(-left / _RESPONSE_SHARE))
            hedges[4].add_(excess_square, alpha=left)


class Parameters(NamedTuple):
    """Parameters in blocks of one size, of which few act on any one step."""

    shape: tuple[int, int]
    """(blocks, parameters in each)."""
    slopes: Callable[[SimulatedStep], Iterable[tuple[int, Tensor]]]
    """Each block that acts on a step, with ∂σ²/∂parameters: (paths, parameters in each)."""
    read_occupation: bool = False
    n_own_window: int = 0
    """Block k acts on window k alone, if k is less than this."""


class WindowSlopes:
    """An observer of `VixWindows.sample` that averages ∂σ²/∂parameters over each window."""

    def __init__(self, windows: VixWindows, parameters: Parameters) -> None:
        self._windows, self._parameters = windows, parameters
        self._means: list[dict[int, Tensor]] = [{} for _ in windows.spans]
        times, self._weights = windows.grid.timeline.times, dict[int, float]()
        for first, end in pairwise(np.unique(windows.spans).tolist()):
            for group in np.array_split(
                np.arange(first, end), -(-(end - first) // _STEPS_A_SAMPLE)
            ):
                years = times[group[-1] + 1] - times[group[0]]
                self._weights[int(group[len(group) // 2])] = years / WINDOW

    def __call__(self, step: SimulatedStep) -> None:
        n = step.state.n
        if n in self._weights and (windows := self._windows.open_on(n)):
            for block, slopes in self._parameters.slopes(step):
                reached = [block] if block < self._parameters.n_own_window else windows
                for means in (self._means[window] for window in reached):
                    if block in means:
                        means[block].add_(slopes, alpha=self._weights[n])
                    else:
                        means[block] = slopes * self._weights[n]

    def chained(self, window: int, weights: Tensor) -> Tensor:
        """From ∂prices/∂VIX² (options, paths), in points, to ∂prices/∂parameters (options, all).

        The weights are known when the window opens, so no conditional mean of the slopes is needed.
        """
        jacobian = weights.new_zeros(len(weights), *self._parameters.shape)
        for block, means in self._means[window].items():
            jacobian[:, block] = 100**2 * (weights @ means)
        return jacobian.flatten(1)
