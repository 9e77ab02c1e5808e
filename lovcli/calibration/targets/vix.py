"""Options on VIX."""

from functools import partial

import numpy as np
from torch import Generator

from lovcli.arrays import Flags, Floats
from lovcli.calibration.settings import CalibrationSettings
from lovcli.calibration.targets.simulated import PricesUnder, SimulatedQuotes
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.simulation import draw_sobol_shocks
from lovcli.localvol.greeks.bumps import VOL_POINT
from lovcli.pricing.vix.options import VixOptions, VixPricer
from lovcli.products.vix import WINDOW

# No model of this size, and no simulation of far calls, is good to less than a vol point or a tick.
_TICK = 0.01
# Before this a daily step is too coarse, and beyond that multiple of the future too few paths go.
_SHORTEST, _HIGHEST_STRIKE = 13 / 365, 3.0
_PAST_THE_SURFACE = 7 / 365


def worth_fitting(listed: VixOptions, last_expiry: float) -> Flags:
    """Those out of the money, whose 30 days the listed options cover. Parity gives their twins."""
    options = listed.options
    return (
        (options.sign * (options.strike - listed.future) >= 0)
        & (options.strike <= _HIGHEST_STRIKE * listed.future)
        & (options.t >= _SHORTEST)
        & (options.t + WINDOW <= last_expiry + _PAST_THE_SURFACE)
    )


class VixQuotes(SimulatedQuotes):
    """Each is judged against its half-spread, widened by a vol point."""

    def __init__(
        self,
        listed: VixOptions,
        bid: Floats,
        ask: Floats,
        grid: SimulationGrid,
        settings: CalibrationSettings,
    ) -> None:
        mid = (bid + ask) / 2
        a_point = VOL_POINT * np.nan_to_num(listed.vegas(listed.vols(mid)))
        tolerance = np.sqrt(((ask - bid) / 2) ** 2 + a_point**2 + _TICK**2)
        # Shifts are from the mid, since nothing here needs local vol's own prices.
        super().__init__(grid, bid, ask, tolerance, mid, settings)
        self._pricer = VixPricer(listed, grid)

    def on_common_shocks(
        self, model: VolatilityModel, n_paths: int, generator: Generator
    ) -> PricesUnder:
        shocks = draw_sobol_shocks(model, self.grid, n_paths, generator)
        return partial(self._pricer.in_sample, shocks=shocks)

    def allowed(self, prices: Floats) -> tuple[Floats, Floats]:
        return np.minimum(self.bid, prices - self.tolerance), np.maximum(
            self.ask, prices + self.tolerance
        )
