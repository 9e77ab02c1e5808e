"""Swaps on realised variance and on realised vol."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Self

from lovcli.products import sentence
from lovcli.products.payments import Payment
from lovcli.products.product import Observations
from lovcli.products.row import Row
from lovcli.products.seasoning import Seasoning
from lovcli.products.variance import Amount, CorridorVariance, annualised
from lovcli.readers.books.terms import Terms

if TYPE_CHECKING:
    from torch import Tensor

# No swap is struck above a vol of 300%. A plain number above this was meant in percent.
_HIGHEST_STRIKE = 3.0
_POINT = 0.01


@dataclass(frozen=True, kw_only=True)
class VarianceSwap(CorridorVariance):
    """Pays the realised variance a year, up to `vol_cap` squared, less `strike` squared."""

    least_value = -math.inf
    pays_on: ClassVar[str] = "variance"

    strike: float
    vol_cap: float = math.inf

    @classmethod
    def read(cls, row: Row) -> Terms:
        vega = abs(row.number("vega_notional", 0.0))
        terms = cls.read_accrual(row, by_convention=bool(vega))
        terms["strike"] = _read_vol(row, "strike", in_points=bool(vega))
        if vega:
            terms["vega_notional"] = vega
            if not terms["strike"] and cls.pays_on == "variance":
                raise row.refuse("strike", "A vega notional has no meaning at a strike of zero")
        elif notional := abs(row.number("notional", 0.0)):
            point = _POINT**2 if cls.pays_on == "variance" else _POINT
            row.warnings.append(
                f"Its notional pays {sentence.number(notional * point)} a point of {cls.pays_on}. "
                "If that is meant, give it as quantity; if it is money for a vol point, as "
                "vega_notional."
            )
        if row.has("vol_cap"):
            if 1 < row.number("vol_cap") <= _HIGHEST_STRIKE and "%" not in row.text("vol_cap"):
                raise row.refuse("vol_cap", "Give a vol with its percent sign, and not a multiple")
            terms["vol_cap"] = _read_vol(row, "vol_cap", in_points=bool(vega))
            if not terms["vol_cap"]:
                raise row.refuse("vol_cap", "Give a positive vol, or leave it blank for no cap")
            if terms["vol_cap"] <= terms["strike"]:
                row.warnings.append("vol_cap is not above the strike, so the buyer cannot gain.")
        return terms

    @classmethod
    def describe(cls, terms: Terms) -> str:
        words = f"{cls.pays_on} swap struck at a vol of {sentence.percent(terms['strike'])}"
        if "vega_notional" in terms and cls.pays_on == "variance":
            a_point = cls.contracts_per_unit(terms) * _POINT**2
            words += f" ({sentence.number(a_point)} a point of variance)"
        if "vol_cap" in terms:
            words += f", capped at {sentence.percent(terms['vol_cap'])}"
        return f"{words}, {annualised(terms)}"

    @classmethod
    def from_trade(cls, trade: Seasoning) -> Self:
        new = cls(**trade.times(), strike=trade["strike"], vol_cap=trade.get("vol_cap", math.inf))
        return new.given_its_past(trade)

    @classmethod
    def contracts_per_unit(cls, terms: Terms) -> float:
        """A vol point moves the variance by twice the strike times that point."""
        if "vega_notional" not in terms:
            return 1.0
        slope = 2 * terms["strike"] if cls.pays_on == "variance" else 1.0
        return float(terms["vega_notional"] / (slope * _POINT))

    def realised_variance(self, paths: Observations) -> "Tensor":
        return super().realised_variance(paths).clamp(max=self.vol_cap**2)

    def payoff(self, variance: Amount) -> Amount:
        return variance - self.strike**2

    @property
    def is_fixed_by_smiles(self) -> bool:
        return super().is_fixed_by_smiles and self.vol_cap == math.inf


class VolatilitySwap(VarianceSwap):
    """Pays the realised vol less `strike`."""

    is_fixed_by_smiles = False
    pays_on = "volatility"

    def payments(self, paths: Observations) -> Iterator[Payment]:
        yield self.at_expiry(self.realised_variance(paths).sqrt() - self.strike)


def _read_vol(row: Row, field: str, in_points: bool) -> float:
    """A term sheet that gives a vega notional writes its vols in points, as 19.5."""
    if in_points and row.number(field) > _HIGHEST_STRIKE and "%" not in row.text(field):
        return row.number(field) * _POINT
    if (vol := row.fraction(field, most=_HIGHEST_STRIKE)) < 0:
        raise row.refuse(field, "Give a vol, as 0.3 for 30%")
    return vol
