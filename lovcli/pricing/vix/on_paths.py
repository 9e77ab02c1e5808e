"""VIX along the paths that a book is priced on."""

from functools import cache, cached_property

import torch
from torch import Tensor

from lovcli.arrays import Floats
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.projection import ProjectionTables
from lovcli.engine.simulation import draw_sobol_shocks
from lovcli.pricing.observations import VixLevels
from lovcli.pricing.vix.index import IndexFunction
from lovcli.pricing.vix.options import settlement, variance_basis
from lovcli.pricing.vix.windows import VixWindows, WindowSample

_Fitted = dict[float, tuple[IndexFunction, WindowSample]]


class VixOnPaths:
    """VIX at some times. The index is fitted on other shocks, drawn only if a contract asks."""

    def __init__(
        self, like: VolatilityModel, grid: SimulationGrid, times: Floats, n_paths: int, seed: int
    ) -> None:
        self._like, self._today, self._times = like, grid, times
        self._n_paths, self._seed = n_paths, seed
        self._fitted_today: dict[VolatilityModel, _Fitted] = {}

    def levels(
        self,
        model: VolatilityModel,
        grid: SimulationGrid,
        shocks: Tensor,
        tables: ProjectionTables | None,
    ) -> VixLevels:
        """The basis is that of today's market, so bumps leave it alone."""

        @cache
        def samples() -> tuple[_Fitted, dict[float, WindowSample]]:
            fresh = VixWindows(grid, self._times).sample(model, shocks, False, tables)
            return self._fitted(model, grid), dict(zip(self._times, fresh, strict=True))

        def at(t: float, future: float | None, by_replicate: bool) -> Tensor:
            def index(function: IndexFunction, sample: WindowSample) -> Tensor:
                return function.replicates(sample) if by_replicate else function(sample)

            fitted, fresh = samples()
            level = index(fitted[t][0], fresh[t])
            if future is not None:
                today = index(*self._fitted(model, self._today)[t])
                level = settlement(level, variance_basis(today, future))
            return level.flatten()

        return at

    def _fitted(self, model: VolatilityModel, grid: SimulationGrid) -> _Fitted:
        if grid is self._today and model in self._fitted_today:
            return self._fitted_today[model]
        samples = VixWindows(grid, self._times).sample(model, self._fitting)
        fitted = {
            t: (IndexFunction.fit(each), each) for t, each in zip(self._times, samples, strict=True)
        }
        if grid is self._today:
            self._fitted_today[model] = fitted
        return fitted

    @cached_property
    def _fitting(self) -> Tensor:
        generator = torch.Generator().manual_seed(self._seed + 1)
        return draw_sobol_shocks(self._like, self._today, self._n_paths, generator)
