"""Prices of exotics: local vol's by PDE or by simulation, plus the model's simulated shift."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lovcli.arrays import Flags, Floats
from lovcli.engine.shocks import Stream, seeded
from lovcli.engine.sobol import N_REPLICATES
from lovcli.pricing.monte_carlo import CommonPaths, mean_and_error
from lovcli.pricing.pde import pde_price, solvable_part
from lovcli.pricing.pricer import Pricer
from lovcli.pricing.scenario import Scenario
from lovcli.products.product import Product

_BATCH_SIZE, _MOST_BATCHES = 4, 16  # the first in multiples of `pricing.paths`
# Paths are added until the error is under this share of the price, or of the notional.
_OF_THE_PRICE, _OF_THE_NOTIONAL = 0.0025, 1e-4


class BatchMeans:
    """Each contract's mean by replicate, over as many batches of paths as it was given."""

    def __init__(self, n_contracts: int) -> None:
        self._sums, self.batches = np.zeros((N_REPLICATES, n_contracts)), np.zeros(n_contracts)

    def add(self, rows: Flags, replicates: Floats) -> None:
        self._sums[:, rows] += replicates
        self.batches += rows

    @property
    def replicates(self) -> Floats:
        return np.asarray(self._sums / self.batches.clip(min=1))


class Exotics:
    """Contracts, each split into a part that a PDE gives under local vol and a simulated rest."""

    def __init__(self, contracts: Sequence[Product]) -> None:
        self.contracts = contracts
        self.solvable = {
            row: part for row, each in enumerate(contracts) if (part := solvable_part(each))
        }
        self.simulated = np.array([self.solvable.get(n) != c for n, c in enumerate(contracts)])
        self._kin = pd.factorize(pd.Series([c.option or n for n, c in enumerate(contracts)]))[0]

    def with_kin(self, rows: Flags) -> Flags:
        """And all on the same options. On the same paths, a knock-in and a knock-out add up."""
        return np.isin(self._kin, self._kin[rows])

    def chosen(self, rows: Flags) -> list[Product]:
        return [contract for contract, flag in zip(self.contracts, rows, strict=True) if flag]

    def local_rest(
        self, paths: CommonPaths, rows: Flags, scenario: Scenario | None = None
    ) -> Floats:
        """Local vol's prices less their solvable parts': (replicates, chosen rows)."""
        rest = paths.local_prices(self.chosen(rows), scenario)
        for column, row in enumerate(np.flatnonzero(rows).tolist()):
            if row in self.solvable:
                rest[:, [column]] -= paths.local_prices([self.solvable[row]], scenario)
        return rest


def price_exotics(contracts: Sequence[Product], pricer: Pricer) -> pd.DataFrame:
    """`lv_price`, `lv_std_error`, `lov_price` and `std_error`, on a grid with all their dates."""
    model, grid, exotics = pricer.model, pricer.grid, Exotics(contracts)
    exact, notional = np.zeros(len(contracts)), np.array([c.notional(grid.spot) for c in contracts])
    for row, part in exotics.solvable.items():
        exact[row] = pde_price(part, grid.local_vol)
    local, shift = BatchMeans(len(contracts)), BatchMeans(len(contracts))
    local_wanted, shift_wanted = exotics.simulated, np.ones(len(contracts), bool)

    for batch in range(_MOST_BATCHES):
        generator = seeded(pricer.seed, Stream.SOBOL, batch)
        paths = CommonPaths(contracts, model, grid, _BATCH_SIZE * pricer.settings.paths, generator)
        local.add(local_wanted, exotics.local_rest(paths, local_wanted))
        shift.add(shift_wanted, paths.shifts(exotics.chosen(shift_wanted), model))
        lv_price, lv_error = mean_and_error(local.replicates)
        price, error = mean_and_error(local.replicates + shift.replicates)
        lv_price, price = lv_price + exact, price + exact
        lv_enough, enough = np.maximum(
            _OF_THE_PRICE * np.abs([lv_price, price]), _OF_THE_NOTIONAL * notional
        )
        shift_error = mean_and_error(shift.replicates)[1]
        shift_wanted = exotics.with_kin((error > enough) & (shift_error > enough / 2))
        local_wanted = exotics.simulated & ((error > enough) | (lv_error > lv_enough))
        if not (shift_wanted | local_wanted).any():
            break
    return pd.DataFrame(
        {"lv_price": lv_price, "lv_std_error": lv_error, "lov_price": price, "std_error": error}
    )
