"""Prices of exotics: local vol's by PDE or by simulation, plus the model's simulated shift."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lovcli.arrays import Flags, Floats
from lovcli.engine.shocks import N_REPLICATES, Stream, mean_and_error, seeded
from lovcli.pricing.monte_carlo import CommonPaths
from lovcli.pricing.pde import pde_price, solvable_part
from lovcli.pricing.pricer import Pricer
from lovcli.pricing.rounds import sample_in_rounds
from lovcli.pricing.scenario import Scenario
from lovcli.products.knock import Knock
from lovcli.products.product import Product
from lovcli.progress import report, with_progress

# A round has this multiple of `pricing.paths`, since payoffs are noisier than a vanilla's shift.
ROUND_SIZE = 4
MAX_ROUNDS = 16  # which leave a quarter of one round's error
# Rounds are added until the standard error is under this share of the price or, for a contract
# worth little, under a basis point of its notional.
_PRICE_TOLERANCE, _NOTIONAL_TOLERANCE = 0.0025, 1e-4


class Exotics:
    """Contracts, each split under local vol into a part with a PDE and a simulated remainder."""

    def __init__(self, contracts: Sequence[Product]) -> None:
        self.contracts = contracts
        self.solvable = {
            row: part for row, each in enumerate(contracts) if (part := solvable_part(each))
        }
        self.simulated = np.array(
            [self.solvable.get(n) != c for n, c in enumerate(contracts)], bool
        )
        pairs = [
            (c.option, c.lower, c.upper) if isinstance(c, Knock) and c.option else c.option or n
            for n, c in enumerate(contracts)
        ]
        self._pair_ids = pd.factorize(pd.Series(pairs))[0]

    def on_same_options(self, rows: Flags) -> Flags:
        """These rows and others on their option and barrier, so that in-out parity is exact."""
        return np.isin(self._pair_ids, self._pair_ids[rows])

    def chosen(self, rows: Flags) -> list[Product]:
        return [contract for contract, flag in zip(self.contracts, rows, strict=True) if flag]

    def local_remainder(
        self, paths: CommonPaths, rows: Flags, scenario: Scenario | None = None
    ) -> Floats:
        """Local vol's prices less their solvable parts': (replicates, chosen rows).

        Each solvable part is thus a control variate, whose mean the PDE gives.
        """
        chosen = np.flatnonzero(rows).tolist()
        parts = {n: self.solvable[row] for n, row in enumerate(chosen) if row in self.solvable}
        prices = paths.local_prices([*self.chosen(rows), *parts.values()], scenario)
        prices[:, list(parts)] -= prices[:, len(chosen) :]
        return prices[:, : len(chosen)]


def price_aim(price: Floats, notional: Floats | float) -> Floats:
    """The standard error that is sought."""
    return np.asarray(np.maximum(_PRICE_TOLERANCE * np.abs(price), _NOTIONAL_TOLERANCE * notional))


def price_exotics(contracts: Sequence[Product], pricer: Pricer) -> pd.DataFrame:
    """`lv_price`, `lv_std_error`, `lov_price` and `std_error`, on a grid with all their dates.

    lv_price = the PDE's part + the simulated remainder,   lov_price = lv_price + the shift.
    """
    model, grid, exotics = pricer.model, pricer.grid, Exotics(contracts)
    solved, notional = (
        np.zeros(len(contracts)),
        np.array([c.notional(grid.spot) for c in contracts]),
    )
    parts = list(exotics.solvable.values())
    solved[list(exotics.solvable)] = with_progress(
        lambda part: pde_price(part, grid.local_vol), parts, "PDEs for prices"
    )

    def simulate(number: int, wanted: dict[str, Flags]) -> dict[str, Floats]:
        report(number, MAX_ROUNDS, "rounds of paths for prices, at most")
        generator = seeded(pricer.seed, Stream.SOBOL, number)
        paths = CommonPaths(contracts, model, grid, ROUND_SIZE * pricer.settings.paths, generator)
        local, shift = np.zeros((2, N_REPLICATES, len(contracts)))
        local[:, wanted["local"]] = exotics.local_remainder(paths, wanted["local"])
        shift[:, wanted["shift"]] = paths.shifts(exotics.chosen(wanted["shift"]), model)
        return {"local": local, "shift": shift}

    def estimates(means: dict[str, Floats]) -> tuple[Floats, Floats, Floats, Floats]:
        lv_price, lv_error = mean_and_error(means["local"])
        price, error = mean_and_error(means["local"] + means["shift"])
        return lv_price + solved, lv_error, price + solved, error

    def too_noisy(n_rounds: int, means: dict[str, Floats]) -> dict[str, Flags]:
        lv_price, lv_error, price, error = estimates(means)
        lv_tolerance, tolerance = price_aim(np.array([lv_price, price]), notional)
        shift_matters = mean_and_error(means["shift"])[1] > tolerance / 2
        return {
            "local": (error > tolerance) | (lv_error > lv_tolerance),
            "shift": exotics.on_same_options((error > tolerance) & shift_matters),
        }

    wanted = {"local": exotics.simulated, "shift": np.ones(len(contracts), bool)}
    found = estimates(sample_in_rounds(wanted, simulate, too_noisy, MAX_ROUNDS))
    columns = ("lv_price", "lv_std_error", "lov_price", "std_error")
    return pd.DataFrame(dict(zip(columns, found, strict=True)))
