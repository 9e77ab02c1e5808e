"""Local volatility: LOV with a zero sensitivity."""

from dataclasses import replace

from lovcli.engine.lattice import Lattice
from lovcli.engine.moment import VarianceRule, VolatilityModel


class Local(VolatilityModel):
    """σ² = σ²_loc(t, X)."""

    @property
    def is_local_vol(self) -> bool:
        return True

    def start(self, lattice: Lattice) -> VarianceRule:
        return lambda moment: moment.local_variance

    @classmethod
    def beside(cls, model: VolatilityModel) -> "Local":
        """Local vol to compare `model` with. It needs no corridors, so it gets the fewest."""
        return cls(replace(model.corridors, count=2))
