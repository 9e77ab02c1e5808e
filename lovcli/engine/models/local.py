"""Local volatility: LOV with a zero sensitivity."""

from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.base import VarianceRule, VolatilityModel


class Local(VolatilityModel):
    """σ² = σ²_loc(t, X)."""

    @property
    def is_local_vol(self) -> bool:
        return True

    def start(self, grid: SimulationGrid) -> VarianceRule:
        return lambda state: state.local_variance
