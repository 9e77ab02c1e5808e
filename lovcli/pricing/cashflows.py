"""The probability, expected amount and present value of each payment that a contract may make."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd
import torch

from lovcli.arrays import Floats
from lovcli.engine.device import to_numpy
from lovcli.engine.shocks import Stream, mean_and_error, replicate_means, seeded
from lovcli.market.curves import Carry
from lovcli.pricing.book import SortedBook
from lovcli.pricing.exotics import ROUND_SIZE
from lovcli.pricing.monte_carlo import CommonPaths, simulation_dates
from lovcli.pricing.observations import SimulatedObservations
from lovcli.pricing.pricer import PricerFactory
from lovcli.products.product import Product


@torch.no_grad()
def expected_payments(
    contracts: Sequence[Product],
    rows: Collection[int],
    prices: pd.DataFrame,
    pricer_for: PricerFactory,
) -> pd.DataFrame:
    """Those of the contracts in `rows`, under the model, by `row` (from 0), `kind` and time `t`."""
    book, tables = SortedBook(contracts), []
    for group in book.vanilla_rows, book.exotic_rows:
        if wanted := {row: contracts[row] for row in group if row in rows}:
            tables.append(_simulated(wanted, [contracts[row] for row in group], pricer_for))
    return allocate_residual(pd.concat(tables, ignore_index=True), prices)


def allocate_residual(table: pd.DataFrame, prices: pd.DataFrame) -> pd.DataFrame:
    """A plain simulation differs from a contract's `lov_price` by the noise and the time-step
    error that control variates and PDEs remove.

    That residual goes to its payments in proportion to their variances, so that they add up to the
    price and a certain one stays exact. `residual` is each one's part of it, and
    `residual_std_error` the noise in the whole.
    """
    row, priced = table["row"], prices.iloc[table["row"]].set_axis(table.index)
    variance, at_expiry = table["std_error"] ** 2, (table["kind"] == "expiry").astype(float)
    weight = variance.where(variance.groupby(row).transform("sum") > 0, at_expiry)
    share = (weight / weight.groupby(row).transform("sum")).fillna(0.0)
    residual = share * (priced["lov_price"] - table["present_value"].groupby(row).transform("sum"))
    return table.assign(
        expected_amount=table["expected_amount"] + residual / table.pop("discount"),
        present_value=table["present_value"] + residual,
        std_error=table["std_error"].where(share < 1, priced["std_error"]),
        residual=residual,
        residual_std_error=np.hypot(table["residual_std_error"], priced["std_error"]),
    )


def _simulated(
    wanted: dict[int, Product], group: Sequence[Product], pricer_for: PricerFactory
) -> pd.DataFrame:
    """On the first paths that priced the group, which keeps the residual small."""
    pricer, figures = pricer_for(simulation_dates(group)), PaymentFigures()
    generator, n_paths = seeded(pricer.seed, Stream.SOBOL), ROUND_SIZE * pricer.settings.paths
    paths = CommonPaths(group, pricer.model, pricer.grid, n_paths, generator)
    replicates = paths.means([*wanted.values()], pricer.model, partial(figures.of, wanted))
    return figures.table(replicates, pricer.grid.local_vol.carry)


class PaymentFigures:
    """Each payment's probability, amount and value. It notes which payments it has met."""

    def __init__(self) -> None:
        self._labels: dict[tuple[int, int], tuple[int, str, float]] = {}

    def of(self, contracts: Mapping[int, Product], paths: SimulatedObservations) -> Floats:
        """(replicates, 3, payments)."""
        means = []
        for row, contract in contracts.items():
            for n, payment in enumerate(contract.payments(paths)):
                self._labels[row, n] = row, payment.kind, payment.t
                value = payment.present_value(paths)
                amount = value * np.nan if payment.amount is None else payment.amount
                each = payment.probability(paths), amount, value
                means.append([to_numpy(replicate_means(figure)) for figure in each])
        return np.transpose(means)

    def table(self, replicates: Floats, carry: Carry) -> pd.DataFrame:
        means, errors = mean_and_error(replicates)
        table = pd.DataFrame(self._labels.values(), columns=["row", "kind", "t"])
        sums = pd.DataFrame(replicates[:, 2].T).groupby(table["row"]).transform("sum")
        return table.assign(
            probability=means[0],
            expected_amount=means[1],
            present_value=means[2],
            probability_std_error=errors[0],
            std_error=errors[2],
            residual_std_error=mean_and_error(sums.to_numpy().T)[1],
            discount=carry.discount(table["t"].to_numpy()),
        )
