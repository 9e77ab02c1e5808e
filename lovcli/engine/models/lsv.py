"""Local stochastic volatility, the paper's point of comparison."""

import math

import torch
from torch import Tensor

from lovcli.engine.lattice import Lattice
from lovcli.engine.moment import Moment, VarianceRule, VolatilityModel
from lovcli.engine.occupation import Corridors
from lovcli.engine.settings import LsvSettings


class Lsv(VolatilityModel):
    """σ² = σ²_loc·a² / Ê[a² | X],  a = e^Y,  dY = −k·Y·dt + ν·dB,  d⟨B, W⟩ = ρ·dt."""

    n_factors = 2

    def __init__(self, corridors: Corridors, settings: LsvSettings) -> None:
        super().__init__(corridors)
        self._settings = settings

    def start(self, lattice: Lattice) -> VarianceRule:
        speed, rho = self._settings.mean_reversion, self._settings.correlation
        factor = torch.zeros((), device=lattice.device)

        def variance(moment: Moment) -> Tensor:
            nonlocal factor
            square = (2 * factor).exp().expand_as(moment.log_spot)
            shock = rho * moment.shocks[0] + math.sqrt(1 - rho**2) * moment.shocks[1]
            spread = math.sqrt(-math.expm1(-2 * speed * moment.dt) / (2 * speed))
            factor = (
                math.exp(-speed * moment.dt) * factor + self._settings.vol_of_vol * spread * shock
            )
            return moment.local_variance * square / moment.project(square)

        return variance
