"""The terms of a trade, and the market that they rest on."""

import datetime as dt
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import pandas as pd

from lovcli.arrays import Floats
from lovcli.market.chain import ChainFacts, since_last_close


@dataclass(frozen=True)
class Market:
    """What is known today that a contract's terms may rest on."""

    facts: ChainFacts
    spot: float
    closes: pd.DataFrame | None = None
    """As `History.closes`."""
    vix_futures: tuple[Floats, Floats] | None = None
    """Times and the market's futures."""
    is_basket: bool = False
    """Whether the spot is a basket's level, which starts at 1."""

    @cached_property
    def has_own_closes(self) -> bool:
        """Closes on another scale would do for volatility, but not for fixings."""
        return self.closes is not None and since_last_close(self.closes, self.facts)[1] is not None

    @property
    def has_read_closes(self) -> bool:
        """Whether any contract has taken its past from them."""
        return "by_date" in vars(self)

    @cached_property
    def by_date(self) -> pd.DataFrame:
        """`traded` and `total`, the log of an index with dividends. Today's close is the spot."""
        assert self.closes is not None
        table = self.closes.assign(total=self.closes["log_return"].fillna(0).cumsum())
        table, today = table.set_index("date")[["traded", "total"]], self.facts.quote_date
        if today not in table.index:
            traded, total = table.iloc[-1]
            now = {"traded": self.spot, "total": total + math.log(self.spot / traded)}
            table = pd.concat([table, pd.DataFrame(now, [today])])
        return table

    def at_close_of(self, day: dt.date) -> "Market | None":
        """As it was on an earlier day, if the closes tell."""
        if self.closes is None or not self.has_own_closes or day not in self.by_date.index:
            return None
        if day not in self._earlier:
            spot = float(self.by_date["traded"][day])
            then = {"quote_date": day, "quote_time": None, "spot": spot}
            closes = self.closes[self.closes["date"] <= day]
            facts = self.facts.model_copy(update=then)
            self._earlier[day] = replace(self, facts=facts, spot=spot, closes=closes)
        return self._earlier[day]

    def date_at(self, t: float) -> dt.date:
        """The day on which a product's time falls: the first whose close is not before it."""
        day = self.facts.quote_date + dt.timedelta(max(int(365 * t) - 1, 0))
        while self.facts.years_to(day) < t and not math.isclose(self.facts.years_to(day), t):
            day += dt.timedelta(1)
        return day

    @cached_property
    def _earlier(self) -> dict[dt.date, "Market"]:
        return {}


@dataclass(frozen=True)
class Markets:
    """Those of one day's runs, by symbol. `of` is asked only for the ones that a book needs."""

    facts: Mapping[str, ChainFacts]
    of: Callable[[str], Market]

    @classmethod
    def one(cls, market: Market) -> "Markets":
        return cls({market.facts.symbol: market.facts}, lambda symbol: market)

    @property
    def today(self) -> dt.date:
        return next(iter(self.facts.values())).quote_date
