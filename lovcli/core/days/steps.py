"""A book's values and cash after each part of its P&L, for the rows of one underlying or basket."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lovcli.arrays import Floats
from lovcli.core.days.closes import Spot, closes_until, market_with_spots
from lovcli.core.days.day import Day
from lovcli.core.days.markets import MarketsBetween
from lovcli.core.days.predicted import predicted_by_greeks, predicted_for_baskets
from lovcli.pricing.basket.simulation import OnBasket
from lovcli.products.basket import Basket, market_of
from lovcli.products.book import Book
from lovcli.products.settled import Settled
from lovcli.products.stock import Stock
from lovcli.products.terms import Market, Markets
from lovcli.products.trade import Position
from lovcli.risk.basket_repricing import BasketValuation, basket_values_on_common_paths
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
        facts = after.markets.facts
        self._later: list[tuple[Book, Markets]] = [
            (before.book, Markets(facts, cache(self._unmoved))),
            (after.book, Markets(facts, cache(self._with_earlier_futures))),
            (after.book, after.markets),
        ]
        self._first = before.book.positions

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
        cash = _cash(positions, markets.dividends)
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
        return Repriced(values, _cash(positions, 0.0), predicted)

    def _positions(self, rows: Sequence[int]) -> tuple[list[list[Position]], list[list[Basket]]]:
        """At each step; and for rows on baskets, those as they stand then."""
        positions = [[self._first[row] for row in rows]]
        underlyings = [[self._before.book.underlyings[row] for row in rows]]
        for book, markets in self._later:
            trades, own = [book.trades[row] for row in rows], [book.underlyings[n] for n in rows]
            own = [
                each.started(markets, has_ended=True) if isinstance(each, Basket) else each
                for each in own
            ]
            pairs = zip(trades, own, strict=True)
            positions.append([t.resolve(market_of(u, markets), True) for t, u in pairs])
            underlyings.append(own)
        steps = (0, 1, 2, 3, 3, 3)
        baskets = [[u for u in underlyings[n] if isinstance(u, Basket)] for n in steps]
        return [list(positions[n]) for n in steps], baskets

    def _with_earlier_futures(self, symbol: str) -> Market:
        futures = self._between[symbol].rolled_vix_futures
        return replace(self._after.market(symbol), vix_futures=futures)

    def _unmoved(self, symbol: str) -> Market:
        """The later day, had the spot stood still until then but for its dividends."""
        then, markets = self._before.market(symbol), self._between[symbol]
        earlier, later = (day.run(symbol)[0] for day in (self._before, self._after))
        facts = later.data.facts
        days = [each.day for each in facts.sessions(facts.quote_date, then.facts.quote_date)]
        spots = {**self._before.spots[symbol], **dict.fromkeys(days[1:], Spot(then.spot))}
        spots[facts.quote_date] = Spot(then.spot - markets.dividends, markets.dividends)
        still, _ = market_with_spots(later, closes_until(then.closes, earlier), spots)
        return replace(still, vix_futures=markets.rolled_vix_futures)


def _sizes(positions: Sequence[Position]) -> Floats:
    return np.array([each.size for each in positions])


def _is_same(one: Valuation, other: Valuation) -> bool:
    is_same_model = one.model is other.model or (
        one.model.is_local_vol and other.model.is_local_vol
    )
    return is_same_model and one.local_vol is other.local_vol and one.contracts == other.contracts


def _cash(positions: Sequence[Sequence[Position]], dividends: float) -> Floats:
    first, *later = positions
    paid = [[_paid(*pair, dividends) for pair in zip(first, now, strict=True)] for now in later]
    return np.array([[0.0] * len(first), *paid])


def _paid(then: Position, now: Position, dividends: float) -> float:
    """What a row has paid in between. It is NaN if that rests on a fixing that is not known."""
    if isinstance(then.contract, Stock):
        return then.size * dividends
    if isinstance(then.contract, Settled) and not then.contract.amount:
        return 0.0  # it had ended, whatever is known of what it paid
    paid_then, paid_now = (p.size * sum(each.amount for each in p.paid) for p in (then, now))
    return paid_now - paid_then
