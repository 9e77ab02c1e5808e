"""A book's positions after each part of its P&L, and the cash that they have received."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from lovcli.arrays import Floats
from lovcli.market.fixings import Market, Markets
from lovcli.products.basket import Basket, market_of
from lovcli.products.book import Book
from lovcli.products.product import Settled
from lovcli.products.trade import Position
from lovcli.risk.explain.closes import StillMarket
from lovcli.risk.explain.day import Day
from lovcli.risk.explain.markets import MarketsBetween


class PositionsBetween:
    """A row that is dealt in between is held from the step for the spot on."""

    def __init__(self, before: Day, after: Day, between: Mapping[str, MarketsBetween]) -> None:
        self._before, self._after, self._between = before, after, between
        facts = after.markets.facts
        # An exercise at the earlier run's own close does not wait for the spot to move.
        held = tuple(
            replace(then, exercised_on=now.exercised_on)
            if now.exercised_on == before.markets.today
            else then
            for then, now in zip(before.book.trades, after.book.trades, strict=True)
        )
        self._later: list[tuple[Book, Markets]] = [
            (replace(before.book, trades=held), Markets(facts, cache(self._unmoved))),
            (after.book, Markets(facts, cache(self._with_earlier_futures))),
            (after.book, after.markets),
        ]
        self._first = before.book.positions

    def at_each_step(self, rows: Sequence[int]) -> tuple[list[list[Position]], list[list[Basket]]]:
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
        between, facts = self._between[symbol], self._after.markets.facts[symbol]
        still = StillMarket.after(self._before.market(symbol), facts, between.rolled.carry.spot)
        return replace(still, vix_futures=between.rolled_vix_futures)


def cash_received(positions: Sequence[Sequence[Position]]) -> Floats:
    """Return what each row has paid from the first step to each one: (steps, rows)."""
    first, *later = positions
    paid = [[_paid(*pair) for pair in zip(first, now, strict=True)] for now in later]
    return np.array([[0.0] * len(first), *paid])


def _paid(then: Position, now: Position) -> float:
    """It is NaN if it rests on a fixing that is not known."""
    contract = then.contract
    if isinstance(contract, Settled) and not contract.owed and contract.status != "live":
        return 0.0  # it had ended, whatever is known of what it paid
    paid_then, paid_now = (p.size * sum(each.amount for each in p.paid) for p in (then, now))
    return paid_now - paid_then
