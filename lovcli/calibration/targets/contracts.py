"""Bids and asks on any product of the book."""

from collections.abc import Sequence

import numpy as np
from torch import Generator

from lovcli.arrays import Floats
from lovcli.calibration.targets.target import PricesUnder, SimulatedQuotes
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.models.lov import Lov
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.prices import pde_prices
from lovcli.localvol.vanillas import ROUNDING, Vanillas
from lovcli.pricing.book import ModelShifts
from lovcli.products.product import Product
from lovcli.products.vanilla import Vanilla
from lovcli.settings import CalibrationSettings

# A quote with no spread, such as a consensus price, is fitted to this share of itself.
_LEAST_TOLERANCE = 0.002


class ContractQuotes(SimulatedQuotes):
    """Each is judged against its half-spread."""

    def __init__(
        self,
        contracts: Sequence[Product],
        bid: Floats,
        ask: Floats,
        local: Floats,
        grid: SimulationGrid,
        settings: CalibrationSettings,
    ) -> None:
        least = np.maximum(_LEAST_TOLERANCE * np.abs(local), 1e-6)
        super().__init__(grid, bid, ask, np.maximum((ask - bid) / 2, least), local, settings)
        self._shifts = ModelShifts(contracts, grid)

    def on_common_shocks(
        self, model: VolatilityModel, n_paths: int, generator: Generator
    ) -> PricesUnder:
        shifts_under = self._shifts.on_common_shocks(model, n_paths, generator)
        return lambda other: self.base + shifts_under(other).mean(axis=0)

    def jacobian(self, model: Lov, n_paths: int, generator: Generator) -> Floats:
        return self._shifts.jacobian(model, n_paths, generator)

    def allowed(self, prices: Floats) -> tuple[Floats, Floats]:
        noise = self.tolerance / 4
        return np.minimum(self.bid, prices - noise), np.maximum(self.ask, prices + noise)


def is_fixed_by_smiles(contract: Product, local_vol: LocalVol) -> bool:
    if isinstance(contract, Vanilla) and contract.listed_like:
        return not Vanillas.of([contract.listed_like]).may_exercise_early(local_vol.carry)[0]
    return contract.is_fixed_by_smiles or not contract.t


def why_out_of_reach(
    contract: Product, bid: float, ask: float, local: float, noise: float, local_vol: LocalVol
) -> str | None:
    """What proves that no centred model prices the contract between this bid and ask, if anything.

    `local` is its price under local vol, which is known to within `noise`.
    """
    if is_fixed_by_smiles(contract, local_vol):
        missed = not bid - noise <= local <= ask + noise
        return f"the listed options fix its price at {local:.6g}" if missed else None
    if ask < contract.least_value:
        return f"it is never worth less than {contract.least_value:g}"
    if option := contract.option:
        [european] = pde_prices(local_vol, Vanillas.of([option])).european
        if contract.as_european and ask < european - ROUNDING:
            return f"it is worth at least the same option with no early exercise, {european:.6g}"
        if contract.is_capped_by_its_option and bid > european + ROUNDING:
            return f"it is worth at most the same option with no barrier, {european:.6g}"
    return None
