"""Several stocks as one underlying, whose level is 1 on the start date.

A product is read and seasoned on that level as on any spot, and never knows the difference.
"""

import datetime as dt
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from statistics import fmean
from typing import Self

import numpy as np

from lovcli.arrays import Floats
from lovcli.errors import InputError
from lovcli.market.fixings import Close, Market, Markets
from lovcli.products.conditions import Value, greater, lesser
from lovcli.readers.books.words import number, percent

KINDS = ("worst", "best", "average")


@dataclass(frozen=True)
class Basket:
    """Its level is the least, the greatest or the weighted mean of each spot over its start."""

    names: tuple[str, ...]
    kind: str
    weights: tuple[float, ...]
    start_date: dt.date
    start_spots: tuple[float, ...] | None = None
    """None until they are known."""
    shares_of: dt.date = dt.date.max
    """The day in whose shares they are."""
    averaging_dates: tuple[dt.date, ...] = ()
    """If each start spot is the mean of several closes: their dates, up to the start date."""
    closes_so_far: tuple[tuple[float, ...], ...] = ()
    """Each name's closes on those dates, while others are still to come."""

    @property
    def symbols(self) -> tuple[str, ...]:
        """Each name once and in order, so that baskets of the same names share their paths."""
        return tuple(sorted(set(self.names)))

    def level(self, performances: Floats) -> Floats:
        """From (..., names) to (...)."""
        if self.kind == "average":
            return np.asarray(performances @ self.weights)
        return np.asarray(performances.min(-1) if self.kind == "worst" else performances.max(-1))

    def level_of(self, performances: Sequence[Value]) -> Value:
        """Return the level from a value for each name, as a payoff has them."""
        if self.kind == "average":
            return sum(w * x for w, x in zip(self.weights, performances, strict=True))
        return reduce(lesser if self.kind == "worst" else greater, performances)

    def level_at(self, spots: Mapping[str, float]) -> float:
        if not self.start_spots:
            return 1.0
        return float(self.level(np.array([spots[name] for name in self.names]) / self.start_spots))

    def describe(self) -> str:
        names = list(self.names)
        if self.kind == "average":
            names = [f"{percent(w)} {name}" for name, w in zip(names, self.weights, strict=True)]
        if self.start_spots:
            names = [f"{x} over {number(s)}" for x, s in zip(names, self.start_spots, strict=True)]
        return f"on the {self.kind} of {'; '.join(names)}"

    def started(self, markets: Markets, has_ended: bool = False) -> Self:
        """Return it with its start spots in today's shares, once that day has come.

        An ended trade can do without them.
        """
        if self.start_date > markets.today and not self.averaging_dates:
            return self
        closes = []
        for n, name in enumerate(self.names):
            try:
                closes.append(self._start_closes(n, markets.of(name)))
            except InputError as error:
                if has_ended:
                    return replace(self, start_spots=None)
                raise InputError(f"for {name}, {error}") from None
        if not self.start_spots and len(closes[0]) < len(self.averaging_dates):
            return replace(self, closes_so_far=tuple(closes))
        spots = tuple(map(fmean, closes))
        return replace(self, start_spots=spots, shares_of=markets.today, closes_so_far=())

    def market(self, markets: Markets) -> Market:
        """Return the market of its level."""
        parts = tuple(markets.of(name) for name in self.names)
        spot = self.level_at({name: markets.of(name).spot for name in self.names})
        changes = {"symbol": "the basket", "spot": spot, "exercise": "european"}
        facts = markets.facts[self.symbols[0]].model_copy(update=changes)
        spread = fmean(part.funding_spread for part in parts)
        return _LevelMarket(facts, spot, funding_spread=spread, basket=self, parts=parts)

    def _start_closes(self, n: int, market: Market) -> tuple[float, ...]:
        """Return those known so far of the prices whose mean is name n's start spot."""
        if self.start_spots:
            since = market.adjustments_since(self.shares_of)
            return (self.start_spots[n] / math.prod(factor for _, factor in since),)
        if self.averaging_dates:
            return market.closes_so_far(self.averaging_dates)
        return (market.start_spot(self.start_date),)


@dataclass(frozen=True, kw_only=True)
class _LevelMarket(Market):
    """A basket's fixings, made of its names'. Their splits leave its level as it is."""

    is_basket = True

    basket: Basket
    parts: tuple[Market, ...]

    def close(self, day: dt.date) -> Close | None:
        performances = self._performances(day)
        return None if performances is None else Close(*self.basket.level(performances).tolist())

    def performances(self, day: dt.date) -> tuple[float, ...]:
        performances = self._performances(day)
        return () if performances is None else tuple(performances[0].tolist())

    def closes_so_far(self, days: Sequence[dt.date]) -> tuple[float, ...]:
        """Each name's start is its own average, so the level's is 1."""
        return tuple(1.0 for day in days if self.facts.years_to(day) <= 0)

    def lacks(self, day: dt.date, start: dt.date, instead: str | None) -> InputError:
        part = next((part for part in self.parts if part.close(day) is None), self.parts[0])
        return InputError(f"for {part.facts.symbol}, {part.lacks(day, start, instead)}")

    def dividend_return(self, since: dt.date, until: dt.date) -> float:
        returns = np.array([part.dividend_return(since, until) for part in self.parts])
        if not (returns.any() and self.basket.start_spots):
            return 0.0
        closes = [part.close(until) for part in self.parts]
        spots = [c.price if c else part.spot for c, part in zip(closes, self.parts, strict=True)]
        ends = np.array(spots) / self.basket.start_spots
        return math.log(self.basket.level(ends * np.exp(returns)) / self.basket.level(ends))

    def _performances(self, day: dt.date) -> Floats | None:
        """Return each name's close over its start, with its low and its high: (3, names)."""
        closes = [part.close(day) for part in self.parts]
        if None in closes or not self.basket.start_spots:
            return None
        return np.asarray(np.array(closes).T / self.basket.start_spots)


Underlying = str | Basket
"""What a trade is on: the symbol of a run, or a basket of such."""


def market_of(underlying: Underlying, markets: Markets) -> Market:
    return underlying.market(markets) if isinstance(underlying, Basket) else markets.of(underlying)
