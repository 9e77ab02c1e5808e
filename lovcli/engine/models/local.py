"""Local volatility: LOV with a zero sensitivity."""

from dataclasses import replace

from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.base import VarianceRule, VolatilityModel


class Local(VolatilityModel):
    """σ² = σ²_loc(t, X)."""

    @property
    def is_local_vol(self) -> bool:
        return True

    def start(self, grid: SimulationGrid) -> VarianceRule:
        return lambda state: state.local_variance

    @classmethod
    def beside(cls, model: VolatilityModel) -> "Local":
        """Local vol to compare `model` with. It needs no corridors, so it gets the fewest."""
        return cls(replace(model.corridors, count=2))
