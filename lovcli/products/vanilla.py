"""What pays on one spot alone: calls and puts, digitals, and the stock itself."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

from lovcli.products.conditions import greater
from lovcli.products.days import Days
from lovcli.products.observations import NOW, Observations
from lovcli.products.product import Event, Flow, Option, Product
from lovcli.readers.books import words
from lovcli.readers.books.row import Row
from lovcli.readers.books.terms import OfStartSpot, Terms

# Of the call spread that replicates it, in standard deviations. The spread's bias goes as the
# square of this, and is under a ten-thousandth of the payment.
_HALF_WIDTH = 0.02


@dataclass(frozen=True, kw_only=True)
class Vanilla(Product):
    """Pays (sign·(X − strike))₊ at expiry or, if American or Bermudan, when its holder chooses."""

    least_value = 0.0
    is_path_dependent = False

    sign: int
    strike: float
    american: bool = False
    """With `closes` it is Bermudan, and may be exercised on those alone."""

    @classmethod
    def read(cls, row: Row) -> Terms:
        styles = ("american", "european", "bermudan")
        style = row.choice("exercise", styles, row.market.facts.exercise)
        schedule = row.periodic_schedule() if style == "bermudan" else {}
        option = row.option()
        if style != "european":
            row.check_paid_at_once(
                f"Early exercise pays at once, and this is {style}. Check exercise"
            )
        if style == "american" and row.market.is_basket:
            raise row.refuse("exercise", "On a basket give european, or bermudan with its dates")
        if style != "bermudan":
            check_forward_strike(row, option["strike"])
        return {**schedule, **option, "exercise": style}

    @classmethod
    def describe(cls, terms: Terms) -> str:
        return f"{terms['exercise'].capitalize()} {words.call_or_put(terms)}"

    @classmethod
    def from_terms(cls, terms: Terms) -> Product:
        if terms["exercise"] == "bermudan" and terms["basket"]:
            return BasketBermudan.from_terms(terms)
        return super().from_terms({**terms, "american": terms["exercise"] != "european"})

    def payoff(self, at: Observations) -> Iterator[Flow]:
        strike = at.level(self.strike)
        if self.american and (value := at.exercised(self.sign, strike)) is not None:
            yield Flow("expiry", self.t, None, value=value)
        else:
            yield self.at_expiry(greater(self.sign * (at.spot(self.t) - strike), 0.0))

    @property
    def listed_like(self) -> Option | None:
        """The option, if it is one that the pricer of listed options can take."""
        is_plain = self.t > 0 and not (
            self.start or self.paid or self.closes or self.funding_spread
        )
        return Option(self.t, self.strike, self.sign, self.american) if is_plain else None

    @property
    def option(self) -> Option | None:
        return None if self.start else Option(self.t, self.strike, self.sign)

    @property
    def is_fixed_by_smiles(self) -> bool:
        return not (self.american or self.start)

    @property
    def as_european(self) -> Self | None:
        return replace(self, american=False, closes=None) if self.american else None

    def replication(self, deviation: float) -> Sequence[tuple[float, Option]]:
        return [(1.0, self.option)] if self.option and self.is_fixed_by_smiles else ()


@dataclass(frozen=True, kw_only=True)
class BasketBermudan(Product):
    """A Bermudan on a basket, which has no PDE to tell when to exercise it."""

    least_value = 0.0
    exercise_side = 1

    sign: int
    strike: float

    def payoff(self, at: Observations) -> Iterator[Flow | Event | None]:
        for day in Days(self, at, self.closes or (self.t,)):
            gain = greater(self.sign * (day.spot - at.level(self.strike)), 0.0)
            exercised = ~day.at_least(0.0, gain) if day.is_last else day.choice(gain)
            yield day.pay(gain, exercised, "expiry")
            yield day.end(exercised)

    @property
    def as_european(self) -> Vanilla:
        terms = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(Vanilla(**terms), closes=None, rule=None)


def check_forward_strike(row: Row, strike: float) -> None:
    """A later start mostly means a later strike, so a strike in money leaves it unclear."""
    if row.starts_later and not isinstance(strike, OfStartSpot):
        raise row.refuse(
            "strike",
            "If it is set on start_date, write it as a share of the spot then, as 100%. If it is "
            "fixed already, clear start_date",
        )


@dataclass(frozen=True, kw_only=True)
class Digital(Product):
    """Pays 1 if the spot ends above the strike (a call) or below it (a put)."""

    least_value = 0.0
    is_path_dependent = False
    pays_in_shares = False

    sign: int
    strike: float

    @classmethod
    def read(cls, row: Row) -> Terms:
        option = row.option()
        check_forward_strike(row, option["strike"])
        return option

    @classmethod
    def describe(cls, terms: Terms) -> str:
        return f"digital {words.call_or_put(terms)} that pays 1"

    def payoff(self, at: Observations) -> Iterator[Flow]:
        for day in Days(self, at, (self.t,)):
            misses = day.at_least(self.sign * at.level(self.strike), self.sign * day.spot)
            yield day.pay(1.0, ~misses, "expiry")

    @property
    def is_fixed_by_smiles(self) -> bool:
        return not self.start

    def replication(self, deviation: float) -> Sequence[tuple[float, Option]]:
        if self.start:
            return ()
        half = self.sign * _HALF_WIDTH * deviation * self.strike
        return [
            (side / abs(2 * half), Option(self.t, self.strike - side * half, self.sign))
            for side in (1, -1)
        ]


@dataclass(frozen=True, kw_only=True)
class Stock(Product):
    """One share, which can be sold for the spot now."""

    least_value = 0.0
    has_expiry = False
    is_path_dependent = False
    is_fixed_by_smiles = True

    @classmethod
    def read(cls, row: Row) -> Terms:
        if row.starts_later:
            raise row.refuse("start_date", "Stock is held from today or earlier")
        return {}

    @classmethod
    def describe(cls, terms: Terms) -> str:
        return "stock"

    @classmethod
    def from_terms(cls, terms: Terms) -> Self:
        return cls(expiry=terms["expiry"], t=0.0)

    def payoff(self, at: Observations) -> Iterator[Flow]:
        yield Flow("expiry", NOW, at.start_spot, value=at.start_spot)
