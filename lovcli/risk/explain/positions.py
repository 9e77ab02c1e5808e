"""A book's positions after each part of its P&L, and the cash that they have received."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from lovcli.arrays import Floats
from lovcli.market.fixings import Market, Markets
from lovcli.products.basket import Basket, Underlying, market_of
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

    def at_each_step(
        self, rows: Sequence[int]
    ) -> tuple[list[list[Position]], list[list[Underlying]]]:
        """Return the rows' positions at each step, and their underlyings as they stand then."""
        first = [self._first[row] for row in rows], [self._before.book.underlyings[n] for n in rows]
        held = [first, *(resolved(book, rows, markets) for book, markets in self._later)]
        positions, underlyings = zip(*(held[n] for n in (0, 1, 2, 3, 3, 3)), strict=True)
        return list(positions), list(underlyings)

    def _with_earlier_futures(self, symbol: str) -> Market:
        return replace(self._after.market(symbol), vix_futures=self._unmoved(symbol).vix_futures)

    def _unmoved(self, symbol: str) -> Market:
        between, facts = self._between[symbol], self._after.markets.facts[symbol]
        return StillMarket.after(self._before.market(symbol), facts, between.rolled.carry.spot)


def resolved(
    book: Book, rows: Sequence[int], markets: Markets
) -> tuple[list[Position], list[Underlying]]:
    """Return the rows' positions in the markets of a later day, and their underlyings then."""
    given = [book.underlyings[row] for row in rows]
    started = [x.started(markets, has_ended=True) if isinstance(x, Basket) else x for x in given]
    pairs = zip(rows, started, strict=True)
    return [book.trades[row].resolve(market_of(x, markets), True) for row, x in pairs], started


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
