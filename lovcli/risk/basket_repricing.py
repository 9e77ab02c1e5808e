"""The values of contracts on baskets in several markets of two days, on the same random numbers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lovcli.arrays import Flags, Floats
from lovcli.cores import on_all_cores
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.shocks import Stream
from lovcli.localvol.model import LocalVol
from lovcli.pricing.basket.simulation import BasketSimulation, OnBasket, Round, joint_pricers
from lovcli.pricing.pricer import Pricer, PricerFactory
from lovcli.pricing.rounds import sample_in_rounds
from lovcli.risk.repricing import MAX_ROUNDS, ROUND_SIZE, Valuation, are_too_noisy, common_dates


class BasketValuation(NamedTuple):
    """As `Valuation`, with a market and a model for each name."""

    trades: Sequence[OnBasket]
    sizes: Floats
    names: Sequence[tuple[LocalVol, VolatilityModel]]
    correlation: Floats

    def by_name(self) -> list[Valuation]:
        contracts = [trade.contract for trade in self.trades]
        return [Valuation(contracts, self.sizes, *each) for each in self.names]


def basket_values_on_common_paths(
    first: BasketValuation,
    later: Sequence[BasketValuation],
    years: float,
    pricers_for: Sequence[PricerFactory],
) -> Floats:
    """As `values_on_common_paths`."""
    dates = common_dates(first.by_name()[0], [v for each in later for v in each.by_name()], years)
    pricers = joint_pricers(pricers_for, dates)
    simulations = [BasketSimulation(first.trades, pricers, first.correlation)]
    for each in later:
        own = [
            Pricer(model, pricer.grid.seen_later(years, market), pricer.settings, pricer.seed)
            for pricer, (market, model) in zip(pricers, each.names, strict=True)
        ]
        times = pricers[0].grid.timeline.times
        simulations.append(BasketSimulation(each.trades, own, each.correlation, times))
    sizes = np.array([each.sizes for each in (first, *later)])[:, None]
    rows = np.ones(len(first.trades), bool)

    def simulate(number: int, wanted: dict[int, Flags]) -> dict[int, Floats]:
        paths = Round(Stream.REPRICING, number, ROUND_SIZE * simulations[0].n_paths)
        return dict(enumerate(on_all_cores(lambda s: s.values(rows, paths), simulations)))

    def too_noisy(n_rounds: int, means: dict[int, Floats]) -> dict[int, Flags]:
        return dict.fromkeys(means, are_too_noisy(sizes * [*means.values()], np.abs(first.sizes)))

    wanted = dict.fromkeys(range(len(simulations)), rows)
    return np.asarray(sizes * [*sample_in_rounds(wanted, simulate, too_noisy, MAX_ROUNDS).values()])
