"""Payments on realised variance: in a corridor, and as variance and volatility swaps."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

from lovcli.arrays import Floats
from lovcli.market.calendar import TRADING_DAYS
from lovcli.products.conditions import Value, clip
from lovcli.products.observations import Observations
from lovcli.products.product import Deviation, Flow, Product
from lovcli.readers.books import words
from lovcli.readers.books.row import Row
from lovcli.readers.books.terms import OfStartSpot, Terms
from lovcli.readers.tables.cells import word_of

# A few wild days can realise 500%. A plain number above this was meant in percent.
_HIGHEST_REALISED_VOL = 5.0
_ACTUAL = ("act365", "actual365", "act365f")
# Holidays alone take the returns in a year this far from their usual number, and no further.
_LIKE_FREQUENCY = 1.3

# No swap is struck above a vol of 300%. A plain number above this was meant in percent.
_HIGHEST_STRIKE = 3.0
_POINT = 0.01


@dataclass(frozen=True, kw_only=True)
class CorridorVariance(Product):
    """Pays the variance a year accrued while the spot is between `lower` and `upper`.

    On closes, a period counts if it starts inside. A dividend's drop is not a return.
    """

    least_value = 0.0
    pays_in_shares = False

    lower: float = 0.0
    upper: float = math.inf
    annualisation: float | None = None
    """The returns in a year, or None for Actual/365."""
    years: float | None = None
    """What the sum of squared returns is divided by, if not its life in Actual/365 years."""

    @classmethod
    def read(cls, row: Row) -> Terms:
        return {**cls.read_accrual(row), **row.corridor()}

    @classmethod
    def describe(cls, terms: Terms) -> str:
        return f"payment of the variance accrued {words.corridor(terms)}, {annualised(terms)}"

    @classmethod
    def from_terms(cls, terms: Terms) -> Product:
        a_year = terms["annualisation"]
        years = (
            terms.get("expected_n", len(terms["observation_dates"])) / a_year if a_year else None
        )
        return super().from_terms({**terms, "years": years})

    @staticmethod
    def read_accrual(row: Row, by_convention: bool = False) -> dict[str, Any]:
        """The dates, the `annualisation` (None for Actual/365), and what has accrued.

        The market's convention is daily closes, 252 to a year.
        """
        by_convention = by_convention or row.has("expected_n")
        is_counted = row.has("annualisation") and word_of(row.text("annualisation")) not in _ACTUAL
        terms = {**row.schedule("daily" if by_convention or is_counted else "continuous")}
        terms["annualisation"] = _read_annualisation(row, terms) if is_counted else None
        if by_convention and not row.has("annualisation") and _is_daily(row, terms):
            terms["annualisation"] = TRADING_DAYS
        if row.has("expected_n"):
            terms["expected_n"] = _read_expected_n(row, terms)
        if not row.is_seasoned:
            if not row.market.facts.years_to(row.expiry):
                raise row.refuse("start_date", "It expires today, so give the day that it began")
            return terms
        if row.has("realised_vol"):
            terms["realised_vol"] = row.fraction("realised_vol", most=_HIGHEST_REALISED_VOL)
        return terms

    def payoff(self, at: Observations) -> Iterator[Flow]:
        yield self.at_expiry(self.on_variance(self._squared_returns(at) / self.life))

    def on_variance(self, variance: Value) -> Value:
        """Return what it pays on this realised variance a year."""
        return variance

    @property
    def life(self) -> float:
        """The years that the sum of squared returns is divided by."""
        return self.years or (self.past.elapsed if self.past else 0.0) + self.t - self.start

    def on_variance_to_come(self, accrued: Floats) -> Floats:
        """Return what it pays if this much more accrues, provided that it is linear in that."""
        past = self._squared_returns(self.observed(None)) if self.past else 0.0
        return float(self.on_variance(past / self.life)) + accrued / self.life

    def _squared_returns(self, at: Observations) -> Value:
        return at.squared_returns(at.level(self.lower), at.level(self.upper), self.annualisation)

    def smooth_range(self, spot: float, deviation: Deviation) -> float:
        return self.range_among(spot, deviation, self.lower, self.upper)

    @property
    def is_fixed_by_smiles(self) -> bool:
        """Monitored continuously, it needs only the law of the spot and E[σ² | X] on each date."""
        floats = any(isinstance(level, OfStartSpot) for level in (self.lower, self.upper))
        return self.closes is None and not floats

    @property
    def pde_approximation(self) -> Self | None:
        """Daily steps reach too little of a steep left wing, where much of the variance lies."""
        continuous = self
        if self.closes is not None:
            continuous = replace(self, closes=None, past=None, past_closes=(), years=self.life)
        return continuous if self.t and continuous.is_fixed_by_smiles else None


def annualised(terms: Terms) -> str:
    a_year = terms["annualisation"]
    agreed = f" over an agreed {terms['expected_n']}" if "expected_n" in terms else ""
    return f"annualised by {f'{a_year:g} returns a year{agreed}' if a_year else 'Actual/365'}"


def _read_expected_n(row: Row, schedule: Terms) -> int:
    if not schedule["annualisation"]:
        raise row.refuse("expected_n", "It counts returns, so give annualisation, as 252")
    agreed, n_dates = row.number("expected_n"), len(schedule["observation_dates"])
    if agreed % 1 or not n_dates / _LIKE_FREQUENCY <= agreed <= n_dates * _LIKE_FREQUENCY + 1:
        raise row.refuse("expected_n", f"Give a whole number near that of its {n_dates} dates")
    return int(agreed)


def _read_annualisation(row: Row, schedule: Terms) -> float:
    a_year, dates = row.number("annualisation"), schedule["observation_dates"]
    if a_year < 1:
        raise row.refuse("annualisation", "Give the returns in a year, as 252, or act/365")
    if dates is None:
        raise row.refuse("annualisation", "It counts returns, but monitoring is continuous")
    if not _is_about(a_year, row, schedule) and len(dates) > 1:
        row.warnings.append(
            f"annualisation is {a_year:g}, though its {len(dates)} returns are not as frequent."
        )
    return a_year


def _is_daily(row: Row, schedule: Terms) -> bool:
    if schedule["monitoring"] == "listed":
        return _is_about(TRADING_DAYS, row, schedule)
    return bool(schedule["monitoring"] == "daily")


def _is_about(a_year: float, row: Row, schedule: Terms) -> bool:
    expected = a_year * (row.expiry - row.start_date).days / 365
    return (
        expected / _LIKE_FREQUENCY - 2
        < len(schedule["observation_dates"])
        < expected * _LIKE_FREQUENCY + 2
    )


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
                f"Its notional pays {words.number(notional * point)} a point of {cls.pays_on}. "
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
        text = f"{cls.pays_on} swap struck at a vol of {words.percent(terms['strike'])}"
        if "vega_notional" in terms and cls.pays_on == "variance":
            a_point = cls.contracts_per_unit(terms) * _POINT**2
            text += f" ({words.number(a_point)} a point of variance)"
        if "vol_cap" in terms:
            text += f", capped at {words.percent(terms['vol_cap'])}"
        return f"{text}, {annualised(terms)}"

    @classmethod
    def contracts_per_unit(cls, terms: Terms) -> float:
        """A vol point moves the variance by twice the strike times that point."""
        if "vega_notional" not in terms:
            return 1.0
        slope = 2 * terms["strike"] if cls.pays_on == "variance" else 1.0
        return float(terms["vega_notional"] / (slope * _POINT))

    def on_variance(self, variance: Value) -> Value:
        return clip(variance, -math.inf, self.vol_cap**2) - self.strike**2

    @property
    def is_fixed_by_smiles(self) -> bool:
        return super().is_fixed_by_smiles and self.vol_cap == math.inf


class VolatilitySwap(VarianceSwap):
    """Pays the realised vol less `strike`."""

    is_fixed_by_smiles = False
    pays_on = "volatility"

    def on_variance(self, variance: Value) -> Value:
        vol: Value = clip(variance, -math.inf, self.vol_cap**2) ** 0.5
        return vol - self.strike


def _read_vol(row: Row, field: str, in_points: bool) -> float:
    """A term sheet that gives a vega notional writes its vols in points, as 19.5."""
    if in_points and row.number(field) > _HIGHEST_STRIKE and "%" not in row.text(field):
        return row.number(field) * _POINT
    if (vol := row.fraction(field, most=_HIGHEST_STRIKE)) < 0:
        raise row.refuse(field, "Give a vol, as 0.3 for 30%")
    return vol
