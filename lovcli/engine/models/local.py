"""Local volatility: LOV with a zero sensitivity."""

from lovcli.engine.lattice import Lattice
from lovcli.engine.moment import VarianceRule, VolatilityModel


class Local(VolatilityModel):
    """σ² = σ²_loc(t, X)."""

    @property
    def is_local_vol(self) -> bool:
        return True

    def start(self, lattice: Lattice) -> VarianceRule:
        return lambda moment: moment.local_variance
