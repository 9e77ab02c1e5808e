"""Prices of exotics: local vol's by PDE or by simulation, plus the model's simulated shift."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lovcli.arrays import Flags, Floats
from lovcli.engine.shocks import Stream, seeded
from lovcli.engine.sobol import N_REPLICATES
from lovcli.pricing.monte_carlo import CommonPaths, mean_and_error
from lovcli.pricing.pde import has_pde, pde_price
from lovcli.pricing.pricer import Pricer
from lovcli.products.product import Product

_BATCH_SIZE, _MOST_BATCHES = 4, 8  # the first in multiples of `pricing.paths`
# Paths are added until the error is under this share of the price, or of the notional. Both leave a
# margin under 0.25% and a basis point.
_OF_THE_PRICE, _OF_THE_NOTIONAL = 0.002, 0.8e-4


def price_exotics(contracts: Sequence[Product], pricer: Pricer) -> pd.DataFrame:
    """`lv_price`, `lv_std_error`, `lov_price` and `std_error`, on a grid with all their dates."""
    model, grid = pricer.model, pricer.grid
    solved = np.array([has_pde(contract) for contract in contracts])
    exact = np.array([pde_price(c, grid.local_vol) if has_pde(c) else 0.0 for c in contracts])
    notional = np.array([contract.notional(grid.spot) for contract in contracts])
    local, shift = np.zeros((2, N_REPLICATES, len(contracts)))
    batches, unsettled = np.zeros(len(contracts)), np.ones(len(contracts), bool)

    def chosen(flags: Flags) -> list[Product]:
        return [contract for contract, flag in zip(contracts, flags, strict=True) if flag]

    def estimates() -> list[tuple[Floats, Floats]]:
        return [mean_and_error(exact + sums / batches) for sums in (local, local + shift)]

    for batch in range(_MOST_BATCHES):
        generator = seeded(pricer.seed, Stream.SOBOL, batch)
        paths = CommonPaths(model, grid, _BATCH_SIZE * pricer.settings.paths, generator)
        local[:, unsettled & ~solved] += paths.local_prices(chosen(unsettled & ~solved), grid)
        shift[:, unsettled] += paths.shifts(chosen(unsettled), model, grid)
        batches += unsettled
        too_noisy = [
            error > np.maximum(_OF_THE_PRICE * np.abs(price), _OF_THE_NOTIONAL * notional)
            for price, error in estimates()
        ]
        if not (unsettled := too_noisy[0] | too_noisy[1]).any():
            break

    (lv_price, lv_error), (price, error) = estimates()
    # Noise in the difference must not take a price below the least that the contract can pay.
    least = np.array([contract.least_value for contract in contracts])
    return pd.DataFrame(
        {
            "lv_price": np.maximum(lv_price, least),
            "lv_std_error": np.where(solved, 0.0, lv_error),
            "lov_price": np.maximum(price, least),
            "std_error": np.where(solved & ~shift.any(axis=0), 0.0, error),
        }
    )
