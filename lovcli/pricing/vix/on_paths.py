"""VIX along the paths that a book is priced on."""

from functools import cache, cached_property

import torch
from torch import Tensor

from lovcli.arrays import Floats
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.simulation import draw_sobol_shocks
from lovcli.pricing.observations import VixLevels
from lovcli.pricing.vix.index import IndexFunction, IndexSample, VixWindows
from lovcli.pricing.vix.options import settlement, variance_basis


class VixOnPaths:
    """For one set of shocks. The index is fitted on another, drawn only if a contract asks."""

    def __init__(
        self, like: VolatilityModel, grid: SimulationGrid, shocks: Tensor, seed: int
    ) -> None:
        self._like, self._grid, self._shocks, self._seed = like, grid, shocks, seed
        self._bases: dict[tuple[VolatilityModel, float, bool], Tensor] = {}

    def levels(self, model: VolatilityModel, grid: SimulationGrid, times: Floats) -> VixLevels:
        """A model keeps the basis of the first market it is seen in, so bumps leave it alone."""

        @cache
        def samples() -> dict[float, tuple[IndexFunction, IndexSample, IndexSample]]:
            windows = VixWindows(grid, times)
            fitting = windows.sample(model, self._fitting)
            fresh = windows.sample(model, self._shocks, in_full=False)
            fitted = zip(map(IndexFunction.fit, fitting), fitting, fresh, strict=True)
            return dict(zip(times, fitted, strict=True))

        def at(t: float, future: float | None, by_replicate: bool) -> Tensor:
            function, fitted_on, fresh = samples()[t]
            index, key = function.replicates if by_replicate else function, (model, t, by_replicate)
            if future is None:
                return index(fresh).flatten()
            if key not in self._bases:
                self._bases[key] = variance_basis(index(fitted_on), future)
            return settlement(index(fresh), self._bases[key]).flatten()

        return at

    @cached_property
    def _fitting(self) -> Tensor:
        generator = torch.Generator().manual_seed(self._seed + 1)
        return draw_sobol_shocks(self._like, self._grid, self._shocks.shape[-1], generator)
