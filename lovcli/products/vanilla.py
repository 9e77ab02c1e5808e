"""Calls and puts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

from lovcli.products import sentence
from lovcli.products.payments import Payment
from lovcli.products.product import Observations, Option, Product
from lovcli.products.row import Row
from lovcli.products.seasoning import Seasoning
from lovcli.readers.books.terms import OfStartSpot, Terms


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
        if style != "european" and row.payment_date > row.expiry:
            remedy = f"Early exercise pays at once, and this is read as {style}. Check exercise"
            raise row.refuse("payment_date", remedy)
        if style == "european":
            check_forward_strike(row, option["strike"])
        return {**schedule, **option, "exercise": style}

    @classmethod
    def describe(cls, terms: Terms) -> str:
        return f"{terms['exercise'].capitalize()} {sentence.call_or_put(terms)}"

    @classmethod
    def from_trade(cls, trade: Seasoning) -> Self:
        return cls(
            **trade.times(),
            american=trade["exercise"] != "european",
            sign=trade["sign"],
            strike=trade.level("strike"),
        )

    def payments(self, paths: Observations) -> Iterator[Payment]:
        strike = self.absolute_level(paths, self.strike)
        if self.american and self.t:
            value = paths.exercised(self.sign, strike, self.start, self.t, self.closes)
            yield Payment("expiry", self.t, None, value=value)
        else:
            yield self.at_expiry((self.sign * (paths.spot(self.t) - strike)).clamp(min=0))

    @property
    def listed_like(self) -> Option | None:
        """The option, if it is one that the pricer of listed options can take."""
        is_plain = self.t > 0 and not (self.start or self.paid or self.closes)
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


def check_forward_strike(row: Row, strike: float) -> None:
    """Where only the expiry is observed, a later start can mean nothing but a later strike."""
    if row.starts_later and not isinstance(strike, OfStartSpot):
        raise row.refuse(
            "strike",
            "If it is set on start_date, write it as a share of the spot then, as 100%. If it is "
            "fixed already, clear start_date",
        )
