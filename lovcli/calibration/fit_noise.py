"""The noise that a fit to simulated quotes leaves in a model, and so in any price.

Such a fit is the mean of n independent estimates. So the variance of a price over seeds is about
Σ (its change when the fit is replaced by one estimate)² / n(n − 1).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from lovcli.arrays import Floats
from lovcli.cores import in_shares
from lovcli.engine.device import to_numpy
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.models.lov import Lov
from lovcli.engine.sensitivities.knots import Knots
from lovcli.engine.shocks import Stream, mean_and_error, seeded
from lovcli.pricing.book import ModelShifts
from lovcli.pricing.monte_carlo import simulation_dates
from lovcli.pricing.pricer import PricerFactory
from lovcli.products.product import Product


@dataclass(frozen=True)
class FitNoise:
    """The estimates whose means a model holds. Either list may be empty."""

    table_values: list[Tensor] = field(default_factory=list)
    coefficients: list[Tensor] = field(default_factory=list)

    def __bool__(self) -> bool:
        """One estimate has no spread."""
        return len(self.table_values) > 1 or len(self.coefficients) > 1

    def std_errors(self, contracts: Sequence[Product], pricer_for: PricerFactory) -> Floats:
        """Of each contract's price, from common random numbers and net of their own noise."""
        if not self:
            return np.zeros(len(contracts))
        pricer = pricer_for(simulation_dates(contracts))
        shifts_under = ModelShifts(contracts, pricer.grid).on_common_shocks(
            pricer.model, pricer.settings.paths, seeded(pricer.seed, Stream.FIT_NOISE)
        )
        variance = np.zeros(len(contracts))
        for models in self._models(pricer.model):
            if (n := len(models)) > 1:
                shifts = np.stack(in_shares(lambda share: list(map(shifts_under, share)), models))
                changes, errors = mean_and_error((shifts - shifts.mean(axis=0)).swapaxes(0, 1))
                variance += (changes**2 - errors**2).sum(axis=0).clip(min=0) / (n * (n - 1))
        return np.sqrt(variance)

    def _models(self, model: VolatilityModel) -> list[Sequence[VolatilityModel]]:
        """For each part that was fitted, the model with each estimate of it."""
        parts: list[Sequence[VolatilityModel]] = []
        if tables := model.vix_tables:
            each = (tables.with_values(to_numpy(values)) for values in self.table_values)
            parts.append(list(map(model.with_vix_tables, each)))
        if isinstance(model, Lov) and isinstance(knots := model.basis, Knots):
            scaled = (model.strength * each.to(model.strength) for each in self.coefficients)
            parts.append([model.with_knot_values(knots, values) for values in scaled])
        return parts
