"""Prices and expected payments of contracts on baskets. No PDE helps: all of each is simulated."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from lovcli.arrays import Flags, Floats
from lovcli.engine.shocks import Stream, mean_and_error
from lovcli.pricing.basket.level import level_grid
from lovcli.pricing.basket.simulation import BasketSimulation, Round
from lovcli.pricing.cashflows import PaymentFigures, allocate_residual
from lovcli.pricing.exotics import MAX_ROUNDS, ROUND_SIZE, price_aim
from lovcli.pricing.rounds import sample_in_rounds


def price_baskets(
    simulation: BasketSimulation, max_rounds: int = MAX_ROUNDS
) -> tuple[Floats, Floats]:
    """Each contract's price and its standard error. All take the same paths, so parities hold."""
    rows = np.ones(len(simulation.trades), bool)

    def simulate(number: int, wanted: dict[str, Flags]) -> dict[str, Floats]:
        paths = Round(Stream.SOBOL, number, ROUND_SIZE * simulation.n_paths)
        return {"price": simulation.values(rows, paths)}

    def too_noisy(n_rounds: int, means: dict[str, Floats]) -> dict[str, Flags]:
        price, error = mean_and_error(means["price"])
        return {"price": rows & (error > price_aim(price, 1.0)).any()}

    return mean_and_error(
        sample_in_rounds({"price": rows}, simulate, too_noisy, max_rounds)["price"]
    )


def basket_payments(
    simulation: BasketSimulation, rows: Collection[int], prices: pd.DataFrame
) -> pd.DataFrame:
    """As `expected_payments` gives them, on the first paths of the price."""
    figures, paths = PaymentFigures(), Round(Stream.SOBOL, 0, ROUND_SIZE * simulation.n_paths)
    batches = []
    for batch in simulation.observations([*rows], paths, None, smoothed=False):
        each = [figures.of({row: simulation.trades[row].contract}, seen) for row, seen in batch]
        batches.append(np.concatenate(each, axis=-1))
    grids = [pricer.grid for pricer in simulation.pricers]
    carry = level_grid(grids, grids[0].timeline, 1.0).local_vol.carry
    return allocate_residual(figures.table(np.mean(batches, axis=0), carry), prices)
