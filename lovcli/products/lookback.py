"""Options on the highest or the lowest spot."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

from lovcli.products import sentence
from lovcli.products.payments import Payment
from lovcli.products.product import Deviation, Observations, Product
from lovcli.products.row import Row
from lovcli.products.seasoning import Seasoning
from lovcli.readers.books.terms import Terms


@dataclass(frozen=True, kw_only=True)
class Lookback(Product):
    """A call on the maximum or a put on the minimum.

    With no strike it floats: a call struck at the minimum, or a put struck at the maximum.
    """

    least_value = 0.0
    is_differentiable = True

    sign: int
    strike: float | None
    past_extreme: float | None = None
    """If there is none, the spot at the start counts."""

    @classmethod
    def read(cls, row: Row) -> Terms:
        terms = {**row.schedule(), "sign": row.sign(), **row.optional("strike", row.level)}
        if not row.starts_later:
            terms |= row.optional(_summary(terms), row.past_spot)
        if row.is_seasoned and _summary(terms) not in terms:
            row.uses_start_spot()
        return terms

    @classmethod
    def describe(cls, terms: Terms) -> str:
        extreme = "maximum" if _summary(terms) == "running_max" else "minimum"
        link = "on" if "strike" in terms else "struck at"
        return f"lookback {sentence.call_or_put(terms)} {link} the {extreme}"

    @classmethod
    def from_trade(cls, trade: Seasoning) -> Self:
        strike, summary = trade.get("strike"), _summary(trade.trade.terms)
        new = cls(**trade.times(), sign=trade["sign"], strike=strike and trade.fixed(strike))
        if not (trade.is_seasoned or trade.get(summary)):
            return new
        spots = [*trade.fixings(summary).spots, trade.get(summary) or trade.start_spot()]
        return replace(new, past_extreme=float(max(spots) if new.side > 0 else min(spots)))

    @property
    def side(self) -> int:
        return -self.sign if self.strike is None else self.sign

    def payments(self, paths: Observations) -> Iterator[Payment]:
        if self.closes is None:
            height = self.side * paths.extreme(self.side, self.start, self.t)
        else:
            times = (self.start, *self.closes) if self.past_extreme is None else self.closes
            height = (self.side * paths.fixings(times or (0.0,))).amax(dim=0)
        if self.past_extreme is not None:
            height = height.clamp(min=self.side * self.past_extreme)
        strike = (
            paths.spot(self.t) if self.strike is None else self.absolute_level(paths, self.strike)
        )
        yield self.at_expiry((height - self.side * strike).clamp(min=0))

    def smooth_range(self, spot: float, deviation: Deviation) -> float:
        """Gamma jumps where the spot takes over from the strike or from the extreme so far."""
        return self.range_among(spot, deviation, self.strike or 0.0, self.past_extreme or 0.0)


def _summary(terms: Terms) -> str:
    """The column that gives the extreme so far."""
    return "running_max" if (terms["sign"] > 0) == ("strike" in terms) else "running_min"
