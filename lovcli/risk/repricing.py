"""One book's values in several markets of two days, all on the same random numbers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from lovcli.arrays import Flags, Floats
from lovcli.cores import in_shares
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.shocks import N_REPLICATES, Stream, mean_and_error, seeded
from lovcli.localvol.greeks.from_pde import book_prices
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.prices import REFINEMENT
from lovcli.market.calendar import AFTER_THE_CLOSE
from lovcli.pricing.book import SortedBook
from lovcli.pricing.controlled import build_controls
from lovcli.pricing.exotics import Exotics
from lovcli.pricing.monte_carlo import CommonPaths, simulation_dates
from lovcli.pricing.pde import pde_price
from lovcli.pricing.pricer import Pricer, PricerFactory
from lovcli.pricing.rounds import sample_in_rounds
from lovcli.pricing.vix.windows import vix_dates
from lovcli.products.product import Product

ROUND_SIZE, MAX_ROUNDS = 2, 8  # in `pricing.paths`; the last round leaves a third of the error
# Rounds are added until the error of a contract's change in value is under this share of the moves
# that it is made of or, on a quiet day, under a quarter of a basis point of its notional.
_MOVE_TOLERANCE, _NOTIONAL_TOLERANCE = 0.02, 0.25e-4


class Valuation(NamedTuple):
    """The book as it stands in one market. Its times count from that market's day."""

    contracts: Sequence[Product]
    sizes: Floats
    local_vol: LocalVol
    model: VolatilityModel


def values_on_common_paths(
    first: Valuation, later: Sequence[Valuation], years: float, pricer_for: PricerFactory
) -> Floats:
    """Each row's value in money, by replicate: (1 + later, replicates, rows).

    The `later` markets are so many years on. Their paths take the first one's shocks from then,
    step for step. `pricer_for` is the first one's.
    """
    pricer = pricer_for(common_dates(first, later, years))
    grids = [pricer.grid, *(pricer.grid.seen_later(years, each.local_vol) for each in later)]
    books = [_PricedOn(each, grid) for each, grid in zip((first, *later), grids, strict=True)]
    solved = np.array(in_shares(lambda share: [book.solved() for book in share], books))
    sizes = np.array([book.valuation.sizes for book in books])[:, None]
    notionals = np.abs(first.sizes) * [c.notional(pricer.grid.spot) for c in first.contracts]

    def values(means: dict[int, Floats]) -> Floats:
        return np.asarray(sizes * (solved[:, None] + list(means.values())))

    def simulate(number: int, wanted: dict[int, Flags]) -> dict[int, Floats]:
        def of_share(share: Sequence[int]) -> list[Floats]:
            return [books[n].simulated(wanted[n], pricer, number) for n in share]

        return dict(enumerate(in_shares(of_share, range(len(books)))))

    def too_noisy(n_rounds: int, means: dict[int, Floats]) -> dict[int, Flags]:
        return dict.fromkeys(means, are_too_noisy(values(means), notionals))

    wanted = {n: book.is_simulated for n, book in enumerate(books)}
    return values(sample_in_rounds(wanted, simulate, too_noisy, MAX_ROUNDS))


def are_too_noisy(values: Floats, notionals: Floats) -> Flags:
    """For each row, from its values in each market: (markets, replicates, rows)."""
    moves, errors = mean_and_error(np.diff(values, axis=0).swapaxes(0, 1))
    aim = np.maximum(_MOVE_TOLERANCE * np.abs(moves).sum(0), _NOTIONAL_TOLERANCE * notionals)
    return np.asarray(errors.max(axis=0) > aim)


def common_dates(first: Valuation, later: Sequence[Valuation], years: float) -> Floats:
    """All that any of the simulations must land on, from the first day."""
    dates = [np.array([years]), simulation_dates(first.contracts)]
    dates += [years + simulation_dates(each.contracts) for each in later]
    last = np.hstack(dates).max()
    for each in later:
        ex_dates, tables = each.local_vol.carry.dividend_times, each.model.vix_tables
        windows = vix_dates(np.array(tables.expiries)) if tables else np.zeros(0)
        dates.append(years + np.hstack([ex_dates, ex_dates - AFTER_THE_CLOSE, windows]))
    found = np.unique(np.hstack(dates).round(12))
    return np.asarray(found[(found > 0) & (found <= last.round(12))])


class _PricedOn:
    """value = local vol's by PDE + local vol's simulated remainder + the model's shift."""

    def __init__(self, valuation: Valuation, grid: SimulationGrid) -> None:
        self.valuation, self._grid = valuation, grid
        self._book = book = SortedBook(valuation.contracts)
        self._exotics, model, carry = Exotics(book.exotics), valuation.model, grid.local_vol.carry
        self._options = book.vanillas.with_exercise_that_matters(carry)
        self.is_simulated = np.zeros(len(valuation.contracts), bool)
        self.is_simulated[book.exotic_rows] = self._exotics.simulated | (not model.is_local_vol)
        if not model.is_local_vol:
            self.is_simulated[book.vanilla_rows] = model.can_move(self._options, carry)

    def solved(self) -> Floats:
        book, local_vol = self._book, self._grid.local_vol
        prices = np.zeros(len(self.is_simulated))
        if book.vanilla_rows:
            prices[book.vanilla_rows] = book_prices(local_vol, book.vanillas, REFINEMENT)
        for row, part in self._exotics.solvable.items():
            prices[book.exotic_rows[row]] = pde_price(part, local_vol)
        return prices

    @torch.no_grad()
    def simulated(self, rows: Flags, pricer: Pricer, number: int) -> Floats:
        """The rest of the prices of these rows in one round: (replicates, all rows)."""
        book, exotics, model = self._book, self._exotics, self.valuation.model
        found = np.zeros((N_REPLICATES, len(rows)))
        if not rows.any():
            return found
        generator = seeded(pricer.seed, Stream.REPRICING, number)
        n_paths = ROUND_SIZE * pricer.settings.paths
        paths = CommonPaths(exotics.contracts, model, self._grid, n_paths, generator)
        columns, shifted = np.array(book.exotic_rows, np.intp), rows[book.exotic_rows]
        local = shifted & exotics.simulated
        found[:, columns[shifted]] = paths.shifts(exotics.chosen(shifted), model)
        found[:, columns[local]] += exotics.local_remainder(paths, local)
        columns, shifted = np.array(book.vanilla_rows, np.intp), rows[book.vanilla_rows]
        options = self._options[shifted]
        found[:, columns[shifted]] = paths.controlled_shifts(
            lambda: build_controls(self._grid, options), len(options), model
        )
        return found
