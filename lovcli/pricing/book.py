"""Prices of any list of contracts, each by the best method that it has."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd
import torch

from lovcli.arrays import Floats
from lovcli.engine.batches import Batches, antithetic_batch_sizes
from lovcli.engine.device import to_numpy
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.models.lov import Lov
from lovcli.engine.shocks import N_REPLICATES
from lovcli.engine.simulation import draw_shocks
from lovcli.localvol.pde.prices import pde_prices
from lovcli.localvol.vanillas import PdePrices, Vanillas
from lovcli.pricing.controlled import build_controls
from lovcli.pricing.exotics import price_exotics
from lovcli.pricing.linearisation import linearise
from lovcli.pricing.monte_carlo import CommonPaths, can_move, simulation_dates
from lovcli.pricing.pathwise import pathwise_jacobian
from lovcli.pricing.pricer import ModelPrices, PricerFactory
from lovcli.products.product import Product
from lovcli.products.vanilla import Vanilla


class SortedBook:
    """The contracts by method, with the rows that each kind came from."""

    def __init__(self, contracts: Sequence[Product]) -> None:
        options = {
            row: c.listed_like
            for row, c in enumerate(contracts)
            if isinstance(c, Vanilla) and c.listed_like
        }
        self.vanilla_rows, self.vanillas = list(options), Vanillas.of(list(options.values()))
        self.exotic_rows = [row for row in range(len(contracts)) if row not in options]
        self.exotics = [contracts[row] for row in self.exotic_rows]


@torch.no_grad()
def price_contracts(contracts: Sequence[Product], pricer_for: PricerFactory) -> pd.DataFrame:
    """A row a contract: its prices under local vol and under the model, with their errors."""
    book, tables = SortedBook(contracts), []
    if book.vanilla_rows:
        pricer = pricer_for(book.vanillas.t)
        local = pde_prices(pricer.grid.local_vol, book.vanillas)
        table = vanilla_table(local, pricer.prices(book.vanillas, local))
        tables.append(table.set_axis(book.vanilla_rows))
    if book.exotics:
        tables.append(exotic_table(book.exotics, pricer_for).set_axis(book.exotic_rows))
    return pd.concat(tables).sort_index()


def vanilla_table(local: PdePrices, found: ModelPrices) -> pd.DataFrame:
    table = {
        "european_price": found.european,
        "lv_price": local.price,
        "lv_std_error": np.zeros(len(local.price)),
        "lov_price": found.price,
        "std_error": found.std_error,
        "early_exercise_premium": found.price - found.european,
        "floored": found.raised,
    }
    return pd.DataFrame(table)


def exotic_table(contracts: Sequence[Product], pricer_for: PricerFactory) -> pd.DataFrame:
    """The columns of `vanilla_table`. Prices without early exercise share the paths."""
    europeans = {row: c.as_european for row, c in enumerate(contracts) if c.as_european}
    both = price_exotics([*contracts, *europeans.values()], pricer_for(simulation_dates(contracts)))
    table, european = both[: len(contracts)].copy(), both["lov_price"].to_numpy().copy()
    european[list(europeans)] = european[len(contracts) :]
    table.insert(0, "european_price", european[: len(contracts)])
    # Noise must not take a price below the least that the contract can pay, or its European price.
    found = table[["european_price", "lv_price", "lov_price"]]
    floored = found.clip(lower=[contract.least_value for contract in contracts], axis=0)
    floored["lov_price"] = floored[["lov_price", "european_price"]].max(axis=1)
    return table.assign(
        **floored,
        early_exercise_premium=floored["lov_price"] - floored["european_price"],
        floored=floored["lov_price"] > found["lov_price"],
    )


class ModelShifts:
    """How far models move some contracts from local vol, for comparing one model with another."""

    def __init__(self, contracts: Sequence[Product], grid: SimulationGrid) -> None:
        self._book, self._grid, self._size = SortedBook(contracts), grid, len(contracts)
        early = self._book.vanillas.may_exercise_early(grid.local_vol.carry)
        self.american_rows = np.array(self._book.vanilla_rows, np.intp)[early]
        self.blocks = list(build_controls(grid, self._book.vanillas[early]))

    def on_common_shocks(
        self, like: VolatilityModel, n_paths: int, generator: torch.Generator
    ) -> Callable[[VolatilityModel], Floats]:
        """From a centred model to its shifts: (replicates, contracts)."""
        book, grid = self._book, self._grid
        paths = CommonPaths(book.exotics, like, grid, n_paths, generator)

        @torch.no_grad()
        def shifts_under(model: VolatilityModel) -> Floats:
            shifts = np.zeros((N_REPLICATES, self._size))
            shifts[:, book.exotic_rows] = paths.shifts(book.exotics, model)
            n_americans = len(self.american_rows)
            shifts[:, self.american_rows] = paths.controlled_shifts(
                lambda: self.blocks, n_americans, model
            )
            return shifts

        return shifts_under

    def jacobian(self, model: Lov, n_paths: int, generator: torch.Generator) -> Floats:
        """∂shifts/∂(a centred model's coefficients on its knots): (contracts, coefficients)."""
        book, grid = self._book, self._grid
        jacobian = np.zeros((self._size, model.coefficients().numel()))
        exotics = zip(book.exotic_rows, book.exotics, strict=True)
        if moved := {row: each for row, each in exotics if can_move(each, centred=True)}:
            jacobian[list(moved)] = pathwise_jacobian(
                list(moved.values()), model, grid, n_paths, generator
            )
        if self.blocks:
            sizes = antithetic_batch_sizes(model, grid, n_paths)
            jacobian[self.american_rows] = Batches(
                sizes, partial(draw_shocks, model, grid), generator
            ).mean(lambda shocks: to_numpy(linearise(model, grid, self.blocks, shocks).jacobian))
        return jacobian
