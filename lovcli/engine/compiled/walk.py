"""Lay a model out in arrays, and take the compiled step with them."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from lovcli.arrays import Floats, Indices
from lovcli.engine.compiled import step
from lovcli.engine.compiled.jit import F, Singles
from lovcli.engine.dynamics import time_power
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.interpolation import Cells
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.models.lov import Lov
from lovcli.engine.models.pdv import Pdv
from lovcli.engine.state import (
    LEAST_RELATIVE_SPOT,
    VARIANCE_FLOOR,
    ConditionalMeans,
    KeptPaths,
    PathState,
    ProjectionTables,
    SimulatedStep,
    bin_layout,
    kernel_range,
)

_VECTOR_WIDTH = 16  # float32 in the widest vector; a loop over corridors then has no remainder
_NONE = np.zeros(0, F)
_NO_ROWS = np.zeros((0, 0), F)
_NO_RECORD = step.Record(_NO_ROWS, _NO_ROWS, _NO_ROWS, np.zeros(0, np.intp), _NONE)


class CompiledWalk:
    """One simulation on the CPU, as far as the `shocks` (factors, steps, paths) go."""

    def __init__(
        self,
        model: VolatilityModel,
        grid: SimulationGrid,
        shocks: Tensor,
        tables: ProjectionTables | None,
    ) -> None:
        self._model, self._grid, self._shocks, self._tables = model, grid, shocks, tables
        self._n_steps, n_paths = min(shocks.shape[1], grid.timeline.n_steps), shocks.shape[2]
        self._corridors = model.corridors.covering(grid.horizon)
        self._fixings: dict[int, tuple[Tensor, Cells]] = {}
        self._form = step.PDV if isinstance(model, Pdv) else step.LOCAL
        if type(model) is Lov:
            self._form = step.ADDITIVE if model.additive else step.MULTIPLICATIVE
        self._spot_shocks, self._factor = shocks[0].contiguous().numpy(), _NONE
        self._market, self._bins = _market(grid), self._laid_out_bins(n_paths)
        self._sensitivity, (start, self._memory) = _sensitivity(model, grid), _memory(model, grid)

        occupation = np.zeros((n_paths, self._sensitivity.table.shape[2]), F)
        if occupation.size:
            occupation[:, : self._corridors.count] = self._corridors.start(torch.zeros(1)).numpy()
        zeros, nodes = np.zeros(n_paths, F).copy, np.zeros(n_paths, np.uint32).copy
        self._paths = step.Particles(
            log_spot=zeros(),
            memory=np.repeat(start[:, None], n_paths, axis=1),
            occupation=occupation,
            occupation_scale=np.ones(1, F),
            node=nodes(),
            node_share=zeros(),
            local=zeros(),
            variance=zeros(),
            bin=nodes(),
            bin_share=zeros(),
            weight=zeros(),
            mean=zeros(),
            space=np.zeros(2 * n_paths, F),
        )
        vix_dates = model.vix_tables.dates if model.vix_tables else np.zeros(0)
        self._window_edges = set(grid.timeline.index(vix_dates).tolist())

    def steps(self) -> Iterator[SimulatedStep]:
        """Yield each step, as `simulation.walk` does but with no occupation."""
        paths, log_spot = self._paths, _copy(self._paths.log_spot)
        for n in range(self._n_steps):
            memory = _copy(paths.memory)
            self._advance(n, n + 1, _NO_RECORD)
            state, landed = self._state(n, log_spot, memory), _copy(paths.log_spot)
            yield SimulatedStep(state, _copy(paths.variance), landed)
            log_spot = landed

    def fill(self, kept: KeptPaths, periods: Indices, shares: Floats) -> None:
        """Take all the steps, each of which adds its share to one of the periods of `kept`."""
        excess = _NO_ROWS if kept.excess_variance is None else kept.excess_variance.numpy()
        arrays = kept.log_spot.numpy(), kept.variance.numpy(), excess
        record = step.Record(*arrays, periods, _singles(shares))
        edges = {0, self._n_steps, *(n for n in self._window_edges if n < self._n_steps)}
        for first, stop in pairwise(sorted(edges)):
            self._advance(first, stop, record)

    def _advance(self, first: int, stop: int, record: step.Record) -> None:
        """No VIX window may open or close after the first of these steps."""
        model, paths, bins = self._model, self._paths, self._bins
        if model.vix_tables and model.dynamics and first in self._window_edges:
            state = self._state(first, _copy(paths.log_spot), _copy(paths.memory))
            model.vix_tables.fix(state, model.dynamics)
            factor = model.vix_tables.factor(state)
            self._factor = _NONE if factor is None else factor.numpy()
        parts = self._market, bins, self._sensitivity, self._memory, paths, record
        step.take_steps(first, stop, self._form, self._spot_shocks, self._factor, *parts)
        if self._tables and bins.use == step.RECORDED:
            n_means = 2 + bool(len(self._factor)) if self._form == step.PDV else 1
            for n in range(first, stop):
                layout = float(bins.lowest[n]), 1 / float(bins.per_spacing[n])
                means = torch.from_numpy(bins.means[n, :n_means, : bins.sizes[n]])
                self._tables.by_step[n] = [ConditionalMeans(*layout, row) for row in means]

    def _state(self, n: int, log_spot: Tensor, memory: Tensor) -> PathState:
        """The cells and the local variance are those of the latest step that was taken."""
        paths, model = self._paths, self._model
        cells = Cells(_copy(paths.node.view(np.int32)), _copy(paths.node_share))
        return PathState(
            *(self._grid, n, log_spot, cells, _copy(paths.local), self._corridors),
            *(torch.zeros(0), memory, self._shocks[:, n], model.kernel_widens, None, self._fixings),
        )

    def _laid_out_bins(self, n_paths: int) -> step.Bins:
        grid, tables, steps = self._grid, self._tables, np.arange(self._n_steps)
        widens = self._model.kernel_widens
        centre, reach, bandwidth = kernel_range(grid, steps, n_paths, widens)
        spacing, half = bin_layout(reach, bandwidth)
        lowest, count, use = centre - half * spacing, 2 * half + 1, step.FRESH
        if tables and self._form != step.LOCAL:
            use = step.REPLAYED if tables.frozen else step.RECORDED
        recorded = (
            [tables.by_step[n] for n in range(len(steps))]
            if tables and use == step.REPLAYED
            else []
        )
        for n, (first, *_) in enumerate(recorded):
            lowest[n], spacing[n], count[n] = first.lowest, first.spacing, len(first.means)
        means = np.zeros((1 if use == step.FRESH else len(steps), 3, count.max()), F)
        for n, of_step in enumerate(recorded):
            means[n, : len(of_step), : count[n]] = [table.means.numpy() for table in of_step]
        forward, scale = _singles(grid.log_forward), _singles(1 / grid.deviation[steps.clip(min=1)])
        return step.Bins(
            forward, scale, widens, _singles(lowest), _singles(1 / spacing), count, use, means
        )


def _market(grid: SimulationGrid) -> step.Market:
    nodes, timeline = grid.spot_grid, grid.timeline
    return step.Market(
        variance=_singles(grid.variance.numpy()),
        dt=_singles(timeline.steps),
        log_growth=_singles(grid.log_growth),
        dividend=_singles(timeline.dividends / grid.spot),
        per_core=F(1 / nodes.core),
        per_pitch=F(1 / nodes.pitch),
        origin=F(nodes.origin),
        variance_floor=F(VARIANCE_FLOOR),
        least_spot=F(LEAST_RELATIVE_SPOT),
    )


def _sensitivity(model: VolatilityModel, grid: SimulationGrid) -> step.Sensitivity:
    corridors, times = model.corridors.covering(grid.horizon), grid.timeline.times
    table, reach, shares = _NONE.reshape(0, 0, 0), 1.0, []
    if isinstance(model, Lov) and model.reads_occupation:
        values, reach = model.table_on(grid)
        table = torch.nn.functional.pad(values, (0, -corridors.count % _VECTOR_WIDTH)).numpy()
        shares = [corridors.newest_share(*ends) for ends in pairwise((times - times[0]).tolist())]
    return step.Sensitivity(
        *(_singles(table), F(reach), corridors.count, F(corridors.reach)),
        *(F(1 / corridors.spacing), corridors.hats, _singles(shares)),
    )


def _memory(model: VolatilityModel, grid: SimulationGrid) -> tuple[Singles, step.Memory]:
    """Today's memory, and its rule. Without dynamics the first is empty and the second unused."""
    if not isinstance(model, Pdv):
        zero, pair, empty = F(0), (F(0), F(0)), _NO_ROWS
        unused = zero, pair, pair, pair, pair, zero, zero, False, zero, zero, _NONE, empty, empty
        return _NONE, step.Memory(*unused)
    dynamics, values, times = model.dynamics, model.dynamics.values, grid.timeline.times
    start, decays, gains = (_singles(x.numpy()) for x in model.memory_on(grid))
    fast_size, slow_size = dynamics.trend_sizes.tolist()
    return start, step.Memory(
        base=F(values["base"] * dynamics.typical_vol),
        trend_weights=(F(values["fast_trend"]), F(values["slow_trend"])),
        mass_weights=(F(values["fast_mass"]), F(values["slow_mass"])),
        bends=(F(values["fast_bend"]), F(values["slow_bend"])),
        per_size=(F(1 / fast_size), F(1 / slow_size)),
        least_share=F(dynamics.least_share),
        ratio_limit=F(model.ratio_limit),
        is_tilted=bool(values["spot_tilt"] or values["time_tilt"]),
        log_typical_variance=F(2 * np.log(dynamics.typical_vol)),
        spot_tilt=F(values["spot_tilt"]),
        time_power=_singles([time_power(values["time_tilt"], t) for t in times - times[0]]),
        decays=decays,
        gains=gains,
    )


def _singles(values: ArrayLike) -> Singles:
    """Every argument must have one type and layout, or numba would compile the step again."""
    return np.ascontiguousarray(values, F)


def _copy(values: NDArray[Any]) -> Tensor:
    return torch.from_numpy(values.copy())
