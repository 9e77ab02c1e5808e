"""A payment for variance accrued in a corridor."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self, TypeVar

from lovcli.arrays import Floats
from lovcli.market.calendar import TRADING_DAYS
from lovcli.products import sentence
from lovcli.products.payments import Payment
from lovcli.products.product import Deviation, Observations, Product
from lovcli.products.row import Row
from lovcli.products.seasoning import Seasoning
from lovcli.readers.books.terms import OfStartSpot, Terms
from lovcli.readers.tables.cells import word_of

if TYPE_CHECKING:
    from torch import Tensor

Amount = TypeVar("Amount", float, Floats, "Tensor")

# A few wild days can realise 500%. A plain number above this was meant in percent.
_HIGHEST_REALISED_VOL = 5.0
_ACTUAL = ("act365", "actual365", "act365f")
# Holidays alone take the returns in a year this far from their usual number, and no further.
_LIKE_FREQUENCY = 1.3


@dataclass(frozen=True, kw_only=True)
class CorridorVariance(Product):
    """Pays the variance a year accrued while the spot is between `lower` and `upper`.

    On closes, a period counts if it starts inside. A dividend's drop is not a return.
    """

    least_value = 0.0
    pays_in_shares = False
    is_differentiable = True

    lower: float = 0.0
    upper: float = math.inf
    elapsed: float = 0.0
    past_variance: float = 0.0
    """The sum of squared returns in the `elapsed` years."""
    last_fixing: float | None = None
    years: float | None = None
    """What the sum of squared returns is divided by, if not its life in Actual/365 years."""

    @classmethod
    def read(cls, row: Row) -> Terms:
        return {**cls.read_accrual(row), **row.corridor()}

    @classmethod
    def describe(cls, terms: Terms) -> str:
        return f"payment of the variance accrued {sentence.corridor(terms)}, {annualised(terms)}"

    @classmethod
    def from_trade(cls, trade: Seasoning) -> Self:
        lower, upper = trade.level("lower"), trade.level("upper")
        return cls(**trade.times(), lower=lower, upper=upper).given_its_past(trade)

    @staticmethod
    def read_accrual(row: Row, by_convention: bool = False) -> dict[str, Any]:
        """The dates, the `annualisation` (None for Actual/365), and what has accrued.

        The market's convention is daily closes, 252 to a year.
        """
        is_counted = row.has("annualisation") and word_of(row.text("annualisation")) not in _ACTUAL
        terms = {**row.schedule("daily" if by_convention or is_counted else "continuous")}
        terms["annualisation"] = _read_annualisation(row, terms) if is_counted else None
        if by_convention and not row.has("annualisation") and _is_daily(row, terms):
            terms["annualisation"] = TRADING_DAYS
        if not row.is_seasoned:
            if not row.market.facts.years_to(row.expiry):
                raise row.refuse("start_date", "It expires today, so give the day that it began")
            return terms
        if terms["observation_dates"] and not row.has_fixings(terms):
            row.uses_start_spot()
        if row.has("realised_vol"):
            terms["realised_vol"] = row.fraction("realised_vol", most=_HIGHEST_REALISED_VOL)
        return terms

    def given_its_past(self, trade: Seasoning) -> Self:
        a_year, dates = trade["annualisation"], trade["observation_dates"]
        new = replace(self, years=len(dates) / a_year if a_year else None)
        if not trade.is_seasoned:
            return new
        stated_years = trade.covered_years("realised_vol")
        if a_year:
            stated_years = trade.n_covered("realised_vol") / a_year
        spots, returns = trade.past_returns("realised_vol")
        past = float(returns**2 @ ((self.lower <= spots) & (spots <= self.upper)))
        past += trade.get("realised_vol", 0.0) ** 2 * stated_years
        return replace(
            new, elapsed=trade.elapsed, past_variance=past, last_fixing=trade.last_fixing()
        )

    def realised_variance(self, paths: Observations) -> "Tensor":
        lower, upper = (
            self.absolute_level(paths, self.lower),
            self.absolute_level(paths, self.upper),
        )
        if self.closes is None:
            accrued = paths.variance_inside(lower, upper, self.start, self.t)
        else:
            times = (self.start, *self.closes)
            returns, inside = paths.log_returns(times), 0 * paths.fixings(times[:-1]) + 1
            if self.lower > 0 or self.upper < math.inf:
                inside = (
                    paths.reached(1, lower, times[:-1]) + paths.reached(-1, upper, times[:-1]) - 1
                )
            if self.last_fixing and self.closes:
                returns[0] += (paths.spot(self.start) / self.last_fixing).log()
                inside[0] = self.lower <= self.last_fixing <= self.upper
            accrued = (returns.square() * inside).sum(dim=0)
        return self.a_year(accrued)

    def a_year(self, still_to_accrue: Amount) -> Amount:
        return (still_to_accrue + self.past_variance) / (
            self.years or self.elapsed + self.t - self.start
        )

    def payments(self, paths: Observations) -> Iterator[Payment]:
        yield self.at_expiry(self.payoff(self.realised_variance(paths)))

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
        continuous = replace(self, closes=None)
        return continuous if self.t and continuous.is_fixed_by_smiles else None

    def payoff(self, variance: Amount) -> Amount:
        return variance


def annualised(terms: Terms) -> str:
    a_year = terms["annualisation"]
    return f"annualised by {a_year:g} returns a year" if a_year else "annualised by Actual/365"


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
