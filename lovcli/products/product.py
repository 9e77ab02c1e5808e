"""What every product provides, and what it may ask of a model."""

import datetime as dt
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Protocol, TypeAlias, final

from lovcli.products.payments import Payment
from lovcli.products.row import Row
from lovcli.products.seasoning import Seasoning
from lovcli.readers.books.terms import OfStartSpot, Terms

if TYPE_CHECKING:
    from torch import Tensor


Level: TypeAlias = "float | Tensor"
"""A price of the underlying: one for all paths, or one each."""


# Under continuous monitoring this share of the life stands in for the time to the next fixing, so
# that a spot on a level still gets a bump, of about 3% of the usual one, and not zero.
_SHORTEST_LOOK = 1e-3

Deviation = Callable[[float], float]
"""The standard deviation of log-spot at a time."""


class Observations(Protocol):
    """The questions that a payoff may ask of the paths. Each answer is (paths,) unless it says.

    Times are years from today. A `side` is +1 for up and −1 for down. Products use only the
    tensors' own methods, so reading a book does not wait for torch to load.
    """

    def spot(self, t: float) -> "Tensor":
        """The spot on one of the product's dates, or today."""

    def fixings(self, times: tuple[float, ...]) -> "Tensor":
        """The spot on several: (times, paths)."""

    def log_returns(self, times: tuple[float, ...]) -> "Tensor":
        """From each time to the next, without the drops of dividends: (times − 1, paths)."""

    def pay(self, amount: "Tensor", t: float) -> "Tensor":
        """Today's value of an amount paid at t."""

    def reached(self, side: int, level: Level, times: tuple[float, ...]) -> "Tensor":
        """1 where the spot is at or past a level on each date, else 0: (times, paths).

        For Greeks the step is blurred. So add and subtract answers for one date, and multiply only
        those for different dates.
        """

    def stayed_between(self, lower: Level, upper: Level, times: tuple[float, ...]) -> "Tensor":
        """1 where it has reached neither level on any of the dates, and blurred alike."""

    def chance_untouched(self, lower: Level, upper: Level, start: float, end: float) -> "Tensor":
        """The chance that the spot stays between two levels, between dates too."""

    def one_at_the_touch(self, lower: Level, upper: Level, start: float, end: float) -> "Tensor":
        """Today's value of 1 paid at the moment that it first does not."""

    def extreme(self, side: int, start: float, end: float) -> "Tensor":
        """The highest or the lowest spot, between dates too."""

    def time_integral(self, start: float, end: float, of_log: bool) -> "Tensor":
        """∫X ds, or ∫log X ds."""

    def time_inside(self, lower: Level, upper: Level, start: float, end: float) -> "Tensor":
        """The years that the spot spends between two levels."""

    def variance_inside(self, lower: Level, upper: Level, start: float, end: float) -> "Tensor":
        """∫σ² ds over those years."""

    def exercised(
        self, sign: int, strike: Level, start: float, end: float, times: tuple[float, ...] | None
    ) -> "Tensor":
        """Today's value of a call or put exercised at the best of the times, or at any if None."""

    def vix(self, t: float, future: float | None) -> "Tensor":
        """VIX in points, with the basis that gives this market future, if there is one."""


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
    """One contract on one share, as it stands today: its terms, its times and its payments.

    With `payments` it is priced by simulation, and with `read` and `from_trade` it can stand in a
    book. The other methods tell the pricers of short cuts, and their defaults are always safe.
    """

    least_value: ClassVar[float] = -math.inf
    """No model gives it a lower price."""
    pays_in_shares: ClassVar[bool] = True
    """Whether it pays on one share, or else on a notional of one."""
    is_on_the_spot: ClassVar[bool] = True
    """Whether it is written on the underlying, and not on its VIX."""
    is_path_dependent: ClassVar[bool] = True
    """Whether the spot since its start can bear on it."""
    is_note: ClassVar[bool] = False
    """Whether it repays a principal, by a `call` or at `expiry`, and so has an expected life."""
    has_expiry: ClassVar[bool] = True
    is_differentiable: ClassVar[bool] = False
    """Whether, monitored continuously, its cash flows move smoothly with the path."""

    expiry: dt.date
    t: float
    """Years to the expiry."""
    start: float = 0.0
    """Years to a start that is still to come."""
    paid: float | None = None
    """Years to the payment, if that is after the expiry."""
    closes: tuple[float, ...] | None = None
    """The times of the monitored closes still to come, or None if monitoring is continuous."""
    status: str = "live"

    @classmethod
    def read(cls, row: Row) -> Terms:
        """Its own terms on one row of a book, checked."""
        raise NotImplementedError

    @classmethod
    def describe(cls, terms: Terms) -> str:
        """Those terms in words, as in "European call struck at 100"."""
        return f"{cls.__name__} with {terms}"

    @classmethod
    def from_trade(cls, trade: Seasoning) -> "Product":
        """The contract on one day, or the simpler one that its past has made of it."""
        raise NotImplementedError

    @classmethod
    def contracts_per_unit(cls, terms: Terms) -> float:
        """The size that its own terms give, as a vega notional does."""
        return 1.0

    @abstractmethod
    def payments(self, paths: Observations) -> Iterator[Payment]:
        """All that it may still pay. Their kinds and times are the same on any paths."""

    @final
    def cash_flows(self, paths: Observations) -> "Tensor":
        """Today's value, in money, of all that it pays on each path: (paths,)."""
        values = (payment.present_value(paths) for payment in self.payments(paths))
        return sum(values, start=next(values))

    @property
    def dates(self) -> tuple[float, ...]:
        """The times that a simulation must land on."""
        return (self.start, *(self.closes or ()), self.t)

    @property
    def is_watched_between_dates(self) -> bool:
        """Whether its payoff may ask for more than the spot on its `dates`."""
        return self.is_path_dependent and self.closes is None

    @final
    def at_expiry(self, amount: "Tensor", chance: "Tensor | None" = None) -> Payment:
        """An amount that is fixed at expiry, and paid on the payment date."""
        return Payment("expiry", self.paid or self.t, amount, chance)

    @final
    def absolute_level(self, paths: Observations, level: float) -> Level:
        return level * paths.spot(self.start) if isinstance(level, OfStartSpot) else level

    @property
    def as_european(self) -> "Product | None":
        """The same without early exercise, if it has any."""
        return None

    @property
    def pde_approximation(self) -> "Product | None":
        """A contract that is nearly the same and has a PDE, so that only the gap is simulated."""
        return None

    def replication(self, deviation: float) -> Sequence[tuple[float, "Option"]]:
        """Amounts of European options that pay what it does, if there are such."""
        return ()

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

    def smooth_range(self, spot: float, deviation: Deviation) -> float:
        """The move of log-spot over which the value bends. A bump is a small share of it."""
        return deviation(min(t for t in self.dates if t > 0))

    @final
    def distance_to(self, spot: float, *levels: float) -> float:
        """To the nearest of those that are set already, in log-spot."""
        fixed = [x for x in levels if 0 < x < math.inf and not isinstance(x, OfStartSpot)]
        return min((abs(math.log(x / spot)) for x in fixed), default=math.inf)

    @final
    def range_among(self, spot: float, deviation: Deviation, *levels: float) -> float:
        """`smooth_range` where the value bends sharply only as the spot nears these levels."""
        sharpest = deviation(self.closes[0] if self.closes else _SHORTEST_LOOK * self.t)
        return min(deviation(self.t), max(sharpest, self.distance_to(spot, *levels)))
