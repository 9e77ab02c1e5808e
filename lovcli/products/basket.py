"""Several stocks as one underlying, whose level is 1 on the start date.

A product is read and seasoned on that level as on any spot, and never knows the difference.
"""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from lovcli.arrays import Floats
from lovcli.errors import InputError
from lovcli.market.fixings import Market, Markets
from lovcli.products.seasoning import close_on
from lovcli.products.sentence import number, percent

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

    @property
    def symbols(self) -> tuple[str, ...]:
        """Each name once and in order, so that baskets of the same names share their paths."""
        return tuple(sorted(set(self.names)))

    def level(self, performances: Floats) -> Floats:
        """From (..., names) to (...)."""
        if self.kind == "average":
            return np.asarray(performances @ self.weights)
        return np.asarray(performances.min(-1) if self.kind == "worst" else performances.max(-1))

    def level_at(self, spots: Mapping[str, float]) -> float:
        if not self.start_spots:
            return 1.0
        return float(self.level(np.array([spots[name] for name in self.names]) / self.start_spots))

    def describe(self) -> str:
        each = list(self.names)
        if self.kind == "average":
            each = [f"{percent(w)} {name}" for name, w in zip(each, self.weights, strict=True)]
        if self.start_spots:
            each = [f"{x} over {number(s)}" for x, s in zip(each, self.start_spots, strict=True)]
        return f"on the {self.kind} of {'; '.join(each)}"

    def started(self, markets: Markets, has_ended: bool = False) -> Self:
        """With its start spots, once that day has come. An ended trade can do without them."""
        if self.start_spots or self.start_date > markets.today:
            return self
        spots = []
        for name in self.names:
            market, day = markets.of(name), self.start_date
            try:
                is_past = day < markets.today
                spots.append(close_on(day, market, day, "start_spot") if is_past else market.spot)
            except InputError as error:
                if has_ended:
                    return self
                raise InputError(f"for {name}, {error}") from None
        return replace(self, start_spots=tuple(spots))

    def market(self, markets: Markets) -> Market:
        """That of its level, with closes on the days for which every name has one."""
        own, closes = {name: markets.of(name) for name in self.names}, None
        spot = self.level_at({name: each.spot for name, each in own.items()})
        has_a_past = self.start_spots and self.start_date < markets.today
        if has_a_past and all(each.has_own_closes for each in own.values()):
            closes = self._closes([own[name] for name in self.names])
        changes = {"symbol": "the basket", "spot": spot, "exercise": "european"}
        facts = markets.facts[self.symbols[0]].model_copy(update=changes)
        return Market(facts, spot, closes, is_basket=True)

    def _closes(self, markets: list[Market]) -> pd.DataFrame:
        table = pd.concat([each.by_date for each in markets], axis=1, join="inner")
        performances = table[["traded"]].to_numpy() / self.start_spots
        level, returns = self.level(performances), np.diff(table[["total"]].to_numpy(), axis=0)
        with_dividends = self.level(performances[:-1] * np.exp(returns))
        log_returns = np.append(np.nan, np.log(with_dividends / level[:-1]))
        return pd.DataFrame(
            {"date": table.index, "close": level, "log_return": log_returns, "traded": level}
        )


Underlying = str | Basket
"""What a trade is on: the symbol of a run, or a basket of such."""


def market_of(underlying: Underlying, markets: Markets) -> Market:
    return underlying.market(markets) if isinstance(underlying, Basket) else markets.of(underlying)
