"""Options on VIX."""

from collections.abc import Iterator

import numpy as np
from torch import Generator, Tensor

from lovcli.arrays import Flags, Floats
from lovcli.calibration.targets.target import PricesUnder, SimulatedQuotes
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.models.lov import Lov
from lovcli.engine.shocks import seed_from
from lovcli.engine.simulation import SimulatedStep
from lovcli.pricing.vix.gradient import Parameters
from lovcli.pricing.vix.options import VixOptions
from lovcli.pricing.vix.pricer import VixPricer
from lovcli.settings import CalibrationSettings

# Half a tick, in points. It is also about the simulation's noise in one batch.
_LEAST_TOLERANCE = 0.005
# In multiples of the future. Further calls are bought against a jump, and few paths diffuse so far.
_HIGHEST_STRIKE = 3.0


def worth_fitting(listed: VixOptions) -> Flags:
    """Those out of the money, since parity gives the others, and within the paths' reach."""
    return np.equal(listed.intrinsic, 0) & (
        listed.options.strike <= _HIGHEST_STRIKE * listed.future
    )


def vix_tolerance(bid: Floats, ask: Floats) -> Floats:
    return np.hypot((ask - bid) / 2, _LEAST_TOLERANCE)


class VixQuotes(SimulatedQuotes):
    """Each is judged against its half-spread."""

    def __init__(
        self,
        listed: VixOptions,
        bid: Floats,
        ask: Floats,
        grid: SimulationGrid,
        settings: CalibrationSettings,
    ) -> None:
        # Shifts are from the mid, since nothing here needs local vol's own prices.
        super().__init__(grid, bid, ask, vix_tolerance(bid, ask), (bid + ask) / 2, settings)
        self.pricer = VixPricer(listed, grid)

    def on_common_shocks(
        self, model: VolatilityModel, n_paths: int, generator: Generator
    ) -> PricesUnder:
        seed = seed_from(generator)
        return lambda other: self.pricer.prices(other, n_paths, seed).price

    def jacobian(self, model: Lov, n_paths: int, generator: Generator) -> Floats:
        """Exact at local vol, whose VIX depends only on the spot; and close while ℓ is small."""
        time_weights = model.basis.time_weights(self.grid.tensor(self.grid.timeline.times[:-1]))
        n_times, n_features = model.coefficients().shape

        def slopes(step: SimulatedStep) -> Iterator[tuple[int, Tensor]]:
            directions = model.directions(step.state, step.variance)
            for knot, weight in enumerate(time_weights[step.state.n].tolist()):
                if weight:
                    yield knot, weight * directions

        parameters = Parameters((n_times, n_features), slopes, read_occupation=True)
        batches = self.pricer.batches(model, n_paths, generator, parameters)
        return np.asarray(np.mean([batch.jacobian[: len(self)] for batch in batches], axis=0))

    def allowed(self, prices: Floats) -> tuple[Floats, Floats]:
        low, high = prices - self.tolerance, prices + self.tolerance
        return np.minimum(self.bid, low), np.maximum(self.ask, high)
