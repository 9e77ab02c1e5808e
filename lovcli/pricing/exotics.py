"""Prices of exotics: local vol's by PDE or by simulation, plus the model's simulated shift."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lovcli.arrays import Flags
from lovcli.engine.shocks import Stream, seeded
from lovcli.engine.sobol import N_REPLICATES
from lovcli.pricing.monte_carlo import CommonPaths, mean_and_error
from lovcli.pricing.pde import pde_price
from lovcli.pricing.pricer import Pricer
from lovcli.products.product import Product

_BATCH_SIZE, _MOST_BATCHES = 4, 16  # the first in multiples of `pricing.paths`
# Paths are added until the error is under this share of the price, or of the notional.
_OF_THE_PRICE, _OF_THE_NOTIONAL = 0.0025, 1e-4


def price_exotics(contracts: Sequence[Product], pricer: Pricer) -> pd.DataFrame:
    """`lv_price`, `lv_std_error`, `lov_price` and `std_error`, on a grid with all their dates."""
    model, grid = pricer.model, pricer.grid
    exact = np.array([pde_price(contract, grid.local_vol) for contract in contracts], float)
    solved, notional = np.isfinite(exact), np.array([c.notional(grid.spot) for c in contracts])
    twins = {
        row: c.solvable_twin
        for row, c in enumerate(contracts)
        if c.solvable_twin and not solved[row]
    }
    exact[list(twins)] = [pde_price(twin, grid.local_vol) for twin in twins.values()]
    # The first axis is local vol's price, then the model's shift. Each gets paths as it needs them.
    sums, batches = np.zeros((2, N_REPLICATES, len(contracts))), np.zeros((2, 1, len(contracts)))
    wanting = np.array([~solved, np.ones_like(solved)])

    def chosen(flags: Flags) -> list[Product]:
        return [contract for contract, flag in zip(contracts, flags, strict=True) if flag]

    for batch in range(_MOST_BATCHES):
        generator = seeded(pricer.seed, Stream.SOBOL, batch)
        paths = CommonPaths(contracts, model, grid, _BATCH_SIZE * pricer.settings.paths, generator)
        sums[0][:, wanting[0]] += paths.local_prices(chosen(wanting[0]), grid)
        rows = [row for row in twins if wanting[0, row]]
        sums[0][:, rows] -= paths.local_prices([twins[row] for row in rows], grid)
        sums[1][:, wanting[1]] += paths.shifts(chosen(wanting[1]), model, grid)
        batches[:, 0] += wanting
        local, shift = sums / batches.clip(min=1)
        lv_price, lv_error = mean_and_error(local + np.nan_to_num(exact))
        price, error = mean_and_error(local + shift + np.nan_to_num(exact))
        lv_enough, enough = np.maximum(
            _OF_THE_PRICE * np.abs([lv_price, price]), _OF_THE_NOTIONAL * notional
        )
        wanting[1] = (error > enough) & (mean_and_error(shift)[1] > enough / 2)
        wanting[0] = ~solved & ((error > enough) | (lv_error > lv_enough))
        if not wanting.any():
            break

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
