"""What pays at expiry on a figure of the whole path: its average, its extreme or its returns."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

from lovcli.products.conditions import Value, clip, greater
from lovcli.products.observations import Observations
from lovcli.products.product import Deviation, Flow, Product
from lovcli.readers.books import words
from lovcli.readers.books.row import Row
from lovcli.readers.books.terms import OfStartSpot, Terms


@dataclass(frozen=True, kw_only=True)
class Asian(Product):
    """A call or put on the average of the spot from the start to the expiry."""

    least_value = 0.0

    sign: int
    strike: float
    geometric: bool = False

    @classmethod
    def read(cls, row: Row) -> Terms:
        averaging = row.choice("averaging", ("arithmetic", "geometric"), "arithmetic")
        terms = {**row.averaging_schedule(), **row.option(), "averaging": averaging}
        if row.has_fixings(terms):
            terms |= row.optional("running_average", row.past_spot)
        return terms

    @classmethod
    def describe(cls, terms: Terms) -> str:
        return f"Asian {words.call_or_put(terms)} on the {terms['averaging']} average"

    @classmethod
    def from_terms(cls, terms: Terms) -> Product:
        return super().from_terms({**terms, "geometric": terms["averaging"] == "geometric"})

    def payoff(self, at: Observations) -> Iterator[Flow]:
        gain = self.sign * (at.average(self.geometric) - at.level(self.strike))
        yield self.at_expiry(greater(gain, 0.0))

    def smooth_range(self, spot: float, deviation: Deviation) -> float:
        """An average of what is to come varies as the spot does a third of the way through."""
        return deviation(self.start + (self.t - self.start) / 3)


@dataclass(frozen=True, kw_only=True)
class RangeAccrual(Product):
    """Pays the share of the time, or of the closes, spent between `lower` and `upper`."""

    least_value = 0.0
    pays_in_shares = False

    lower: float
    upper: float

    @classmethod
    def read(cls, row: Row) -> Terms:
        terms = {**row.schedule(), **row.corridor()}
        if not (row.has("lower") or row.has("upper")):
            raise row.refuse("lower", "A range_accrual needs lower, upper or both")
        if row.is_seasoned or row.has_fixings(terms):
            terms |= row.optional("running_average", row.fraction)
        return terms

    @classmethod
    def describe(cls, terms: Terms) -> str:
        return f"range accrual on the share of time spent {words.corridor(terms)}"

    def payoff(self, at: Observations) -> Iterator[Flow]:
        yield self.at_expiry(at.share_inside(at.level(self.lower), at.level(self.upper)))

    def smooth_range(self, spot: float, deviation: Deviation) -> float:
        return self.range_among(spot, deviation, self.lower, self.upper)

    @property
    def is_fixed_by_smiles(self) -> bool:
        """With levels that are known, it needs only the law of the spot on each date."""
        return not any(isinstance(level, OfStartSpot) for level in (self.lower, self.upper))


@dataclass(frozen=True, kw_only=True)
class Lookback(Product):
    """A call on the maximum or a put on the minimum.

    With no strike it floats: a call struck at the minimum, or a put struck at the maximum.
    """

    least_value = 0.0

    sign: int
    strike: float | None = None

    @classmethod
    def read(cls, row: Row) -> Terms:
        terms = {**row.schedule(), "sign": row.sign(), **row.optional("strike", row.level)}
        if not row.starts_later:
            terms |= row.optional(_summary(terms), row.past_spot)
        return terms

    @classmethod
    def describe(cls, terms: Terms) -> str:
        extreme = "maximum" if _summary(terms) == "running_max" else "minimum"
        link = "on" if "strike" in terms else "struck at"
        return f"lookback {words.call_or_put(terms)} {link} the {extreme}"

    @property
    def side(self) -> int:
        return -self.sign if self.strike is None else self.sign

    def payoff(self, at: Observations) -> Iterator[Flow]:
        strike = at.spot(self.t) if self.strike is None else at.level(self.strike)
        yield self.at_expiry(greater(self.side * (at.extreme(self.side) - strike), 0.0))

    def smooth_range(self, spot: float, deviation: Deviation) -> float:
        """Gamma jumps where the spot takes over from the strike or from the extreme so far."""
        so_far = float(self.observed(None).extreme(self.side)) if self.past else 0.0
        return self.range_among(spot, deviation, self.strike or 0.0, so_far)


def _summary(terms: Terms) -> str:
    """The column that gives the extreme so far."""
    return "running_max" if (terms["sign"] > 0) == ("strike" in terms) else "running_min"


@dataclass(frozen=True, kw_only=True)
class Cliquet(Product):
    """On a notional of 1, pays clip(Σ clip(Xᵢ / Xᵢ₋₁ − 1, local limits), global limits)."""

    pays_in_shares = False

    local_floor: float = -math.inf
    local_cap: float = math.inf
    global_floor: float = -math.inf
    global_cap: float = math.inf

    @classmethod
    def read(cls, row: Row) -> Terms:
        return {**row.periods(), **_limits(row, "local"), **_limits(row, "global")}

    @classmethod
    def describe(cls, terms: Terms) -> str:
        limits = [
            f"{name.replace('_', ' ')} {words.percent(terms[name])}"
            for name in ("local_floor", "local_cap", "global_floor", "global_cap")
            if math.isfinite(terms[name])
        ]
        return f"cliquet with {', '.join(limits) or 'no floor or cap'}"

    def payoff(self, at: Observations) -> Iterator[Flow]:
        total: Value = 0.0
        for before, spot in pairwise([at.start_spot, *at.spots()]):
            total = total + clip(spot / before - 1, self.local_floor, self.local_cap)
        yield self.at_expiry(clip(total, self.global_floor, self.global_cap))


def _limits(row: Row, scope: str) -> Terms:
    floor, cap = f"{scope}_floor", f"{scope}_cap"
    limits = {floor: row.fraction(floor, -math.inf), cap: row.fraction(cap, math.inf)}
    if limits[cap] < limits[floor]:
        raise row.refuse(cap, f"It must be at least {floor}")
    return limits
