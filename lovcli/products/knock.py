"""Barrier options and touches: the products that a touch of a level ends or starts."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

from lovcli.products.conditions import Value, greater, is_certain
from lovcli.products.observations import Observations
from lovcli.products.product import Deviation, Event, Flow, Option, Product
from lovcli.products.timetable import Corridor, Date, Pays, Timetable, option_pays
from lovcli.products.vanilla import Vanilla
from lovcli.readers.books import words
from lovcli.readers.books.row import Row
from lovcli.readers.books.terms import OfStartSpot, Price, Terms

# The widest bump is half of `smooth_range`, so with this multiple of the distance to a barrier it
# stops a tenth short of the barrier.
BUMP_ROOM = 1.8

# A spot this near a barrier, in log-spot, may well have crossed it since the row was last updated:
# it is a week's move at a vol of 35%.
_WITHIN_REACH = 0.05


@dataclass(frozen=True, kw_only=True)
class Knock(Product):
    """Pays `if_on` unless, or only if, the spot leaves (`lower`, `upper`); else the rebate."""

    least_value = 0.0
    knocks_in: ClassVar[bool]

    lower: float = 0.0
    upper: float = math.inf
    rebate: float = 0.0
    rebate_at_hit: bool = False

    @abstractmethod
    def if_on(self, at: Observations) -> Value:
        """Return what it would pay at expiry if it had no barrier."""

    @classmethod
    def read_knock(cls, row: Row) -> Terms:
        """The monitoring, the rebate, and whether the row says that it has been hit."""
        terms = {**row.schedule(), "rebate": row.number("rebate", 0.0)}
        if terms["rebate"] < 0:
            raise row.refuse("rebate", "Give an amount of money that is not negative")
        if terms["rebate"] and cls.pays_in_shares:
            is_share = row.text("rebate").endswith("%")
            terms["rebate"] = (OfStartSpot if is_share else Price)(terms["rebate"])
        usual = "expiry" if cls.knocks_in else "hit"
        terms["rebate_at"] = row.choice("rebate_at", ("hit", "expiry"), usual)
        is_plain_touch = not (cls.pays_in_shares or terms["rebate"])
        if terms["rebate_at"] == "hit" and cls.knocks_in and not is_plain_touch:
            raise row.refuse("rebate_at", "A knock-in pays its rebate at expiry, if never hit")
        if not row.starts_later:
            terms |= row.optional("barrier_hit", row.flag)
        return terms | row.barrier_shift()

    @staticmethod
    def describe_rebate(terms: Terms) -> str:
        moment = "the hit" if terms["rebate_at"] == "hit" else "expiry"
        rebate = f" with a rebate of {words.level(terms['rebate'])} at {moment}"
        return rebate if terms["rebate"] else ""

    @classmethod
    def from_terms(cls, terms: Terms) -> Product:
        return super().from_terms({**terms, "rebate_at_hit": terms["rebate_at"] == "hit"})

    def payoff(self, at: Observations) -> Iterator[Flow | Event]:
        levels = at.level(self.lower), at.level(self.upper)
        if (hit := at.touched_at(*levels)) is not None:
            ends = not (self.knocks_in and self.pays_in_shares)
            yield Event("knocked_in" if self.knocks_in else "knocked_out", hit, ends)
        untouched = at.untouched(*levels)
        is_on = 1 - untouched if self.knocks_in else untouched
        if not is_certain(is_off := 1 - is_on):
            amount = self.if_on(at)
            yield self.at_expiry(is_on * amount, is_on * (amount > 0))
        rebate = at.level(self.rebate)
        if self.rebate and self.rebate_at_hit:
            for t, chance, unit in at.first_touch(*levels):
                value = None if unit is None else rebate * unit
                yield Flow("rebate", self.after_lag(t), rebate * chance, chance, value)
        elif self.rebate:
            yield self.at_expiry(rebate * is_off, is_off)._replace(kind="rebate")

    @property
    def watches_start(self) -> bool:
        """Whether the spot that the paths start from has touched a level if it is beyond it."""
        return self.closes is None or (self.counts_start and self.past is None)

    @cached_property
    def timetable(self) -> Timetable | None:
        """A knock-in option is that option, and a knock-out of its rebate less its payoff."""
        if self.start or not self.t or self._has_late_rebate:
            return None
        paid, option = self.paid or self.t, self.option
        corridor = Corridor(*self._priced_levels, self.closes, self.watches_start)
        if not self.knocks_in:
            pays = option_pays(option, paid) if option else Pays(0, "expiry", paid, 1.0)
            when = None if self.rebate_at_hit else paid
            corridor = corridor._replace(rebate=self.rebate, rebate_paid=when)
            return Timetable((1.0,), (Date(self.t, (pays,)),), corridor)
        rebate = Pays(0, "rebate", paid, self.rebate)
        if option:
            date = Date(self.t, (rebate, option_pays(option, paid, -1.0)))
            return Timetable((1.0,), (date,), corridor, besides=option)
        corridor = corridor._replace(rebate=1.0, rebate_paid=paid)
        return Timetable((1.0,), (Date(self.t, (rebate,)),), corridor)

    @property
    def pde_approximation(self) -> Product | None:
        is_solvable = self._has_late_rebate and self.t and not self.start
        return replace(self, payment_times=(), lag=0.0) if is_solvable else None

    @property
    def _has_late_rebate(self) -> bool:
        return bool(self.rebate and self.rebate_at_hit and self.payment_times)

    @property
    def _priced_levels(self) -> tuple[float, float]:
        if self.start:
            return self.lower, self.upper
        return self.lower and self.lower + self.barrier_shift, self.upper + self.barrier_shift

    def smooth_range(self, spot: float, deviation: Deviation) -> float:
        if self.start or not self.watches_start:
            return self.range_among(spot, deviation, *self._priced_levels)
        # No bump may reach a level that is watched now, though the value is smooth up to it.
        return min(deviation(self.t), BUMP_ROOM * self.distance_to(spot, *self._priced_levels))


@dataclass(frozen=True, kw_only=True)
class KnockOption(Knock):
    """The payoff is that of a European call or put."""

    sign: int
    strike: float

    def if_on(self, at: Observations) -> Value:
        return greater(self.sign * (at.spot(self.t) - at.level(self.strike)), 0.0)

    def once_in(self) -> Vanilla:
        return Vanilla(
            expiry=self.expiry, t=self.t, paid=self.paid, sign=self.sign, strike=self.strike
        )

    @property
    def option(self) -> Option | None:
        return (
            None if isinstance(self.strike, OfStartSpot) else Option(self.t, self.strike, self.sign)
        )

    @property
    def is_capped_by_its_option(self) -> bool:
        return not (self.rebate or self.paid)


class Barrier(KnockOption):
    """One level, on its `side` of the spot."""

    side: ClassVar[int]

    @classmethod
    def read(cls, row: Row) -> Terms:
        return {**row.option(), "barrier": row.level("barrier"), **cls.read_knock(row)}

    @classmethod
    def describe(cls, terms: Terms) -> str:
        name = f"{'up' if cls.side > 0 else 'down'}-and-{'in' if cls.knocks_in else 'out'}"
        barrier = f"barrier {words.level(terms['barrier'])}{cls.describe_rebate(terms)}"
        return f"{name} {words.call_or_put(terms)}, {barrier}"

    @classmethod
    def from_terms(cls, terms: Terms) -> Product:
        return super().from_terms({**terms, "upper" if cls.side > 0 else "lower": terms["barrier"]})

    @property
    def barrier(self) -> float:
        return self.upper if self.side > 0 else self.lower


class DoubleBarrier(KnockOption):
    @classmethod
    def read(cls, row: Row) -> Terms:
        row.corridor()
        levels = {field: row.level(field) for field in ("lower", "upper")}
        return {**row.option(), **levels, **cls.read_knock(row)}

    @classmethod
    def describe(cls, terms: Terms) -> str:
        return (
            f"double knock-{'in' if cls.knocks_in else 'out'} {words.call_or_put(terms)}, "
            f"untouched {words.corridor(terms)}{cls.describe_rebate(terms)}"
        )


class UpAndOut(Barrier):
    side, knocks_in = 1, False


class DownAndOut(Barrier):
    side, knocks_in = -1, False


class UpAndIn(Barrier):
    side, knocks_in = 1, True


class DownAndIn(Barrier):
    side, knocks_in = -1, True


class DoubleKnockOut(DoubleBarrier):
    knocks_in = False


class DoubleKnockIn(DoubleBarrier):
    knocks_in = True


class Touch(Knock):
    """The payoff is 1. The level is `barrier`, on the side that it began; or a corridor."""

    pays_in_shares = False

    @classmethod
    def read(cls, row: Row) -> Terms:
        if not row.has("barrier") and (row.has("lower") or row.has("upper")):
            return {**row.corridor(), **cls.read_knock(row)}
        level = row.level("barrier")
        return {"barrier": level, "is_up": _is_up(row, level), **cls.read_knock(row)}

    @classmethod
    def describe(cls, terms: Terms) -> str:
        bounds = dict(zip(("lower", "upper"), _levels(terms), strict=True))
        name, verb = ("one-touch", "fails to stay") if cls.knocks_in else ("no-touch", "stays")
        condition = f"the spot {verb} {words.corridor(bounds)}"
        moment = "the hit" if cls.knocks_in and terms["rebate_at"] == "hit" else "expiry"
        return f"{name} that pays 1 at {moment} if {condition}{cls.describe_rebate(terms)}"

    @classmethod
    def from_terms(cls, terms: Terms) -> Product:
        terms = {**terms, **dict(zip(("lower", "upper"), _levels(terms), strict=True))}
        is_paid_at_the_hit = cls.knocks_in and terms["rebate_at"] == "hit"
        return _PaidAtTheHit.from_terms(terms) if is_paid_at_the_hit else super().from_terms(terms)

    def if_on(self, at: Observations) -> Value:
        return 1.0


class OneTouch(Touch):
    knocks_in = True


class NoTouch(Touch):
    knocks_in = False


def _levels(terms: Terms) -> tuple[float, float]:
    if "barrier" not in terms:
        return terms["lower"], terms["upper"]
    return (0.0, terms["barrier"]) if terms["is_up"] else (terms["barrier"], math.inf)


def _is_up(row: Row, level: float) -> bool:
    """Whether the barrier began above the spot."""
    if isinstance(level, OfStartSpot):
        return level >= 1
    given, spot = row.peek(), row.market.spot
    starts_now_or_later = given.has("start_date") and not row.is_seasoned
    if given.has("start_spot") or starts_now_or_later or not given.has("barrier_hit"):
        return level >= row.start_spot()
    if row.is_seasoned and (close := row.market.close(row.start_date)):
        return level >= close.price
    if not given.flag("barrier_hit"):
        remedy = "Give start_spot, or put the level under upper or lower"
        if abs(math.log(level / spot)) < _WITHIN_REACH:
            raise row.refuse("barrier", f"The spot, {spot:.5g}, may have crossed it. {remedy}")
        if row.is_seasoned:
            row.warnings.append(f"Only today's spot tells the side of its barrier. {remedy}.")
    return level >= spot


class _PaidAtTheHit(DoubleKnockOut):
    """A one-touch, as the rebate of a knock-out whose option is struck where it can never pay."""

    pays_in_shares = False

    @classmethod
    def from_terms(cls, terms: Terms) -> Product:
        lower, upper = terms["lower"], terms["upper"]
        sign, level, beyond = (-1, lower, 0.5) if lower else (1, upper, 2.0)
        option = {"sign": sign, "strike": type(level)(beyond * level), "rebate": 1.0}
        return super().from_terms({**terms, **option})

    def payoff(self, at: Observations) -> Iterator[Flow | Event]:
        for item in super().payoff(at):
            if isinstance(item, Event):
                yield Event("knocked_in", item.t)
            elif item.kind == "rebate":
                yield item

    def if_on(self, at: Observations) -> Value:
        return 0.0
