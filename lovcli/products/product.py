"""What every product provides, and what it may ask of a model."""

import datetime as dt
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Protocol, Self

from lovcli.products.terms import Terms

if TYPE_CHECKING:
    from torch import Tensor


class Observations(Protocol):
    """The questions that a payoff may ask of the paths. Each answer is (paths,) unless it says.

    Times are years from today, and levels are in money. A `side` is +1 for up and −1 for down.
    Products use only the tensors' own methods, so reading a book does not wait for torch to load.
    """

    def spot(self, t: float) -> "Tensor":
        """The spot on one of the product's dates, or today."""

    def fixings(self, times: tuple[float, ...]) -> "Tensor":
        """The spot on several: (times, paths)."""

    def pay(self, amount: "Tensor", t: float) -> "Tensor":
        """Today's value of an amount paid at t."""

    def chance_untouched(self, level: float, side: int, t: float) -> "Tensor":
        """The chance that the spot never reaches the level before t, between dates too."""

    def extreme(self, side: int, t: float) -> "Tensor":
        """The highest or the lowest spot until t, between dates too."""

    def time_average(self, t: float) -> "Tensor":
        """∫X ds / t."""

    def time_inside(self, lower: float, upper: float, t: float) -> "Tensor":
        """The years until t that the spot spends between two levels."""

    def variance_inside(self, lower: float, upper: float, t: float) -> "Tensor":
        """∫σ² ds over those years."""


class Option(NamedTuple):
    """A call (`sign` +1) or a put (−1) that expires in `t` years."""

    t: float
    strike: float
    sign: int
    american: bool = False

    def payoff(self, underlying: "Tensor") -> "Tensor":
        return (self.sign * (underlying - self.strike)).clamp(min=0)

    def held_to_expiry(self, paths: Observations) -> "Tensor":
        """Today's value of its payoff on each path."""
        return paths.pay(self.payoff(paths.spot(self.t)), self.t)


@dataclass(frozen=True, kw_only=True)
class Product(ABC):
    """One contract on one share: its terms, its dates and its cash flows.

    A product must define `from_terms` and `cash_flows`, and is then priced by simulation. The
    other methods tell the pricers of short cuts, and their defaults are always safe.
    """

    least_value: ClassVar[float] = -math.inf
    """No model gives it a lower price."""
    pays_in_shares: ClassVar[bool] = True
    """Whether it pays on one share, or else on a notional of one."""

    expiry: dt.date
    t: float
    """Years to the expiry."""
    closes: tuple[float, ...] | None = None
    """The times of the closes that are monitored, or None if monitoring is continuous."""

    @classmethod
    @abstractmethod
    def from_terms(cls, terms: Terms) -> Self:
        """The contract on one row of a book. A term that makes no sense is an `InputError`."""

    @abstractmethod
    def cash_flows(self, paths: Observations) -> "Tensor":
        """Today's value, in money, of all that it pays on each path: (paths,)."""

    @property
    def dates(self) -> tuple[float, ...]:
        """The times that a simulation must land on."""
        return (*(self.closes or ()), self.t)

    @property
    def option(self) -> Option | None:
        """The call or put that the contract is, or that it pays all or none of."""
        return None

    @property
    def is_fixed_by_smiles(self) -> bool:
        """Whether all models with the same European prices agree on this one's."""
        return False

    @property
    def is_capped_by_its_option(self) -> bool:
        """Whether it never pays more than `option` does."""
        return False

    def notional(self, spot: float) -> float:
        """The sum against which an error in its price is judged."""
        return spot if self.pays_in_shares else 1.0

    def distance_to_jump(self, spot: float) -> float:
        """The relative move of the spot that would change what the contract is."""
        return math.inf

    def smoothed(self, spot: float, deviation: float) -> Self:
        """A contract with nearly the same Greeks, whose cash flows do not jump with the path.

        `deviation` is that of log-spot over the contract's life.
        """
        return self
