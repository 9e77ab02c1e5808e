"""A book's values and cash after each part of its P&L, for the rows of one underlying or basket."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lovcli.arrays import Floats
from lovcli.pricing.basket.simulation import OnBasket
from lovcli.products.trade import Position
from lovcli.risk.basket_repricing import BasketValuation, basket_values_on_common_paths
from lovcli.risk.explain.day import Day
from lovcli.risk.explain.markets import MarketsBetween
from lovcli.risk.explain.positions import PositionsBetween, cash_received
from lovcli.risk.explain.predicted import predicted_by_greeks, predicted_for_baskets
from lovcli.risk.repricing import Valuation, values_on_common_paths


class Repriced(NamedTuple):
    """In money. There are six steps: the earlier day, and one after each part."""

    values: Floats
    """(steps, replicates, rows)."""
    cash: Floats
    """Since the first: (steps, rows)."""
    predicted: Floats
    """By the Greeks, apart from the time that passed: (rows,)."""


class Steps:
    """A row that is dealt in between is held from the step for the spot on."""

    def __init__(self, before: Day, after: Day, between: Mapping[str, MarketsBetween]) -> None:
        self._before, self._after, self._between = before, after, between
        self._positions = PositionsBetween(before, after, between).at_each_step

    def of_underlying(self, symbol: str, rows: Sequence[int]) -> Repriced:
        positions, markets = self._positions(rows)[0], self._between[symbol]
        valuations = [
            Valuation([p.contract for p in each], _sizes(each), s.local_vol, s.model)
            for each, s in zip(positions, markets.simulators, strict=True)
        ]
        # A step that changes nothing is not priced again.
        is_change = [True, True, *(not _is_same(*pair) for pair in pairwise(valuations[1:]))]
        first, *later = (each for each, new in zip(valuations, is_change, strict=True) if new)
        values = values_on_common_paths(first, later, markets.years, markets.simulators[0].pricer)
        predicted = first.sizes * predicted_by_greeks(first.contracts, markets)
        cash = cash_received(positions)
        return Repriced(values[np.cumsum(is_change) - 1], cash, predicted)

    def of_baskets(self, names: tuple[str, ...], rows: Sequence[int]) -> Repriced:
        (positions, baskets), markets = self._positions(rows), [self._between[n] for n in names]
        then, now = (day.correlation(names) for day in (self._before, self._after))
        valuations = [
            BasketValuation(
                [OnBasket(p.contract, b) for p, b in zip(each, baskets[step], strict=True)],
                _sizes(each),
                [(m.simulators[step].local_vol, m.simulators[step].model) for m in markets],
                now if each is positions[-1] else then,
            )
            for step, each in enumerate(positions)
        ]
        first, *later = valuations
        pricers_for = [each.simulators[0].pricer for each in markets]
        values = basket_values_on_common_paths(first, later, markets[0].years, pricers_for)
        predicted = first.sizes * predicted_for_baskets(first.trades, markets, then)
        return Repriced(values, cash_received(positions), predicted)


def _sizes(positions: Sequence[Position]) -> Floats:
    return np.array([each.size for each in positions])


def _is_same(one: Valuation, other: Valuation) -> bool:
    is_same_model = one.model is other.model or (
        one.model.is_local_vol and other.model.is_local_vol
    )
    return is_same_model and one.local_vol is other.local_vol and one.contracts == other.contracts
