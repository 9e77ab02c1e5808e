"""What every product provides: its terms, and one payoff for its whole life."""

import datetime as dt
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Literal, NamedTuple, Protocol, Self, final

from lovcli.products.basket import Basket
from lovcli.products.conditions import Condition, Value
from lovcli.products.observations import Observations, Past, Paths, StartAverage
from lovcli.products.timetable import Pays, Timetable
from lovcli.readers.books.row import Row
from lovcli.readers.books.terms import OfStartSpot, Terms

if TYPE_CHECKING:
    from torch import Tensor

    from lovcli.products.days import ContractDay

Kind = Literal["coupon", "call", "rebate", "delivery", "expiry"]
Deviation = Callable[[float], float]
"""The standard deviation of log-spot at a time."""

# Under continuous monitoring this share of the life stands in for the time to the next fixing, so
# that a spot on a level still gets a bump, of about 3% of the usual one, and not zero.
_SHORTEST_LOOK = 1e-3


class Flow(NamedTuple):
    """One payment of a contract's life, as its payoff gives it."""

    kind: Kind
    t: float
    """When it is paid. If that depends on the path, the latest that it can be."""
    amount: "Value | None"
    """Undiscounted, and zero where it is not paid. None if only its value is known."""
    chance: "Value | None" = None
    """The chance that it is paid. Give it if a step in the payoff decides that."""
    value: "Value | None" = None
    """Its value today, if that is not the amount discounted from `t`."""
    is_fixed: bool = False
    """Whether a `ContractDay` of the past has fixed it."""


class Event(NamedTuple):
    """A change of status that the past has brought about."""

    status: Literal["knocked_in", "knocked_out"]
    t: float
    ends: bool = True
    """Whether it leaves nothing that depends on the spot to come."""


class Payment(NamedTuple):
    """A `Flow` that is still to come, on each path: the tensors are (paths,)."""

    kind: Kind
    t: float
    amount: "Tensor | None"
    chance: "Tensor | None"
    value: "Tensor"

    @property
    def probability(self) -> "Tensor":
        return (self.value != 0) * 1.0 if self.chance is None else self.chance


class StoppingRule(Protocol):
    """When a holder exercises or an issuer calls, on simulated paths."""

    def decides(
        self, day: "ContractDay", paths: Paths, amount: Value, state: Sequence[Value]
    ) -> Condition:
        """Return where the contract is ended on that day, for this amount."""


class Option(NamedTuple):
    """A call (`sign` +1) or a put (−1) that expires in `t` years."""

    t: float
    strike: float
    sign: int
    american: bool = False

    def payoff(self, underlying: "Tensor") -> "Tensor":
        return (self.sign * (underlying - self.strike)).clamp(min=0)

    def held_to_expiry(self, paths: Paths) -> "Tensor":
        """Today's value of its payoff on each path."""
        return paths.pay(self.payoff(paths.spot(self.t)), self.t)


@dataclass(frozen=True, kw_only=True)
class Product(ABC):
    """One contract on one share, as it stands today: its terms, its times and its payoff.

    With `payoff` it is priced by simulation, and with `read` it can stand in a book, new or
    seasoned. The other methods tell the pricers of short cuts, and their defaults are always safe.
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

    expiry: dt.date
    t: float
    """Years to the expiry."""
    start: float = 0.0
    """Years to a start that is still to come."""
    paid: float | None = None
    """Years to the payment, if that is after the expiry."""
    payment_times: tuple[tuple[float, float], ...] = ()
    """The time of each fixing and of its payment, if payments are made later."""
    lag: float = 0.0
    """Years to the payment from any other moment."""
    funding_spread: float = 0.0
    """What is added to the rate that discounts it."""
    barrier_shift: float = 0.0
    closes: tuple[float, ...] | None = None
    """The times of the monitored closes still to come, or None if monitoring is continuous."""
    past_closes: tuple[float, ...] = ()
    """The times of those that have been."""
    counts_start: bool = True
    """Whether its start is watched for a barrier, as it is if monitoring is daily or finer."""
    past: Past | None = None
    """Its fixings. Without them it starts on the paths, at `start`."""
    start_average: StartAverage | None = None
    basket: Basket | None = None
    status: str = "live"
    rule: StoppingRule | None = None
    """If it has an `exercise_side`, a pricer fits this before it simulates the payoff."""

    @classmethod
    def read(cls, row: Row) -> Terms:
        """Return its own terms on one row of a book, checked."""
        raise NotImplementedError

    @classmethod
    def own_columns(cls) -> list[str]:
        """Return the names of any columns that it adds to those that a book can have."""
        return []

    @classmethod
    def describe(cls, terms: Terms) -> str:
        """Return those terms in words, as in "European call struck at 100"."""
        return f"{cls.__name__} with {terms}"

    @classmethod
    def from_terms(cls, terms: Terms) -> "Product":
        """Return the contract whose fields are the terms of the same names.

        The terms include today's times and `start_spot`, and their levels are prices once it has
        started. A product whose fields have other names adds them here.
        """
        return cls(
            **{field.name: terms[field.name] for field in fields(cls) if field.name in terms}
        )

    @classmethod
    def contracts_per_unit(cls, terms: Terms) -> float:
        """Return the size that its own terms give, as a vega notional does."""
        return 1.0

    @abstractmethod
    def payoff(self, at: Observations) -> Iterator[Flow | Event | None]:
        """Yield all that it pays from its start. The kinds and times are the same on any paths."""

    @final
    def observed(self, paths: Paths | None) -> Observations:
        return Observations(paths, self)

    @final
    def is_to_come(self, flow: Flow) -> bool:
        """What a close fixes is paid on that day, but the expiry's stays in that day's value."""
        return flow.t > 0 or flow.t == self.t == 0

    @final
    def payments(self, paths: Paths) -> Iterator[Payment]:
        """Yield the part of the payoff that is still to come."""

        def on_each_path(value: "Value | None") -> "Tensor | None":
            return 0 * paths.spot(0.0) + value if isinstance(value, float | int) else value

        paths = paths.funded(self.funding_spread)
        for flow in self.payoff(self.observed(paths)):
            if isinstance(flow, Flow) and self.is_to_come(flow):
                amount, chance, value = map(on_each_path, (flow.amount, flow.chance, flow.value))
                if value is None:
                    assert amount is not None
                    value = paths.pay(amount, flow.t)
                yield Payment(flow.kind, flow.t, amount, chance, value)

    @final
    def cash_flows(self, paths: Paths) -> "Tensor":
        """Return today's value, in money, of all that it has yet to pay on each path: (paths,)."""
        return sum((payment.value for payment in self.payments(paths)), start=0 * paths.spot(0.0))

    @final
    def fixed_flows(self) -> list[Flow]:
        """Return the payments that its past days have fixed, whether or not they are made."""
        story = self.payoff(self.observed(None)) if self.past else ()
        return [flow for flow in story if isinstance(flow, Flow) and flow.is_fixed]

    @final
    def owed_in(self, states: Sequence[int]) -> list[Pays]:
        """Return the fixed payments not yet made, as each state's on a timetable's first date."""
        owed = [flow for flow in self.fixed_flows() if flow.amount and self.is_to_come(flow)]
        return [Pays(s, x.kind, x.t, float(x.amount or 0.0)) for x in owed for s in states]

    @final
    def paid_on(self, t: float) -> float:
        """Return when an amount that is fixed at time t is paid."""
        return self.paid if t == self.t and self.paid is not None else self.after_lag(t)

    @final
    def after_lag(self, t: float) -> float:
        """Return the payment time of a fixing at t by the lag alone, as a rebate has it."""
        return self._payment_times.get(t, t + self.lag)

    @cached_property
    def _payment_times(self) -> dict[float, float]:
        return dict(self.payment_times)

    @property
    def dates(self) -> tuple[float, ...]:
        """The times that a simulation must land on."""
        averaged = self.start_average.times if self.start_average else ()
        return (*averaged, self.start, *(self.closes or ()), self.t)

    @property
    def is_watched_between_dates(self) -> bool:
        """Whether its payoff may ask for more than the spot on its `dates`."""
        return self.is_path_dependent and self.closes is None

    @final
    def at_expiry(self, amount: Value, chance: "Value | None" = None) -> Flow:
        """Return an amount that is fixed at expiry, and paid on the payment date."""
        return Flow("expiry", self.paid_on(self.t), amount, chance)

    def once_in(self) -> "Product":
        """Return a simpler contract that pays the same after a knock-in, if there is one."""
        return self

    @property
    def exercise_side(self) -> int:
        """+1 if its holder may end it by `ContractDay.choice`, −1 if its issuer may, else 0."""
        return 0

    @property
    def as_european(self) -> "Product | None":
        """The same without early exercise or an issuer's call, if it has either."""
        return None

    @property
    def pde_approximation(self) -> "Product | None":
        """A contract that is nearly the same and has a PDE, so that only the gap is simulated."""
        return None

    @property
    def timetable(self) -> Timetable | None:
        """What it has yet to pay, as a few states, if it can be so written. It then has a PDE."""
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


@dataclass(frozen=True, kw_only=True)
class Settled(Product):
    """Has no fixing left, and pays what it still owes, which is mostly nothing.

    As a trade's product, it stands for a row that had expired and does not tell what it paid.
    """

    is_fixed_by_smiles = True

    owed: tuple[tuple[Kind, float, float], ...] = ()
    """The kind, the time and the amount of each payment."""

    @classmethod
    def owing(cls, flows: Sequence[Flow], expiry: dt.date, status: str) -> Self:
        owed = tuple((flow.kind, flow.t, float(flow.amount)) for flow in flows if flow.amount)
        last = max((t for _, t, _ in owed), default=0.0)
        return cls(expiry=expiry, t=0.0, paid=last or None, status=status, owed=owed)

    @classmethod
    def describe(cls, terms: Terms) -> str:
        return "contract that has ended"

    def payoff(self, at: Observations) -> Iterator[Flow]:
        for kind, t, amount in self.owed or (("expiry", 0.0, 0.0),):
            yield Flow(kind, t, amount)


@dataclass(frozen=True, kw_only=True)
class PerStartSpot(Product):
    """An option that starts later, on as many shares as a notional of 1 will then buy."""

    least_value = 0.0
    pays_in_shares = False

    on_one_share: Product

    @classmethod
    def of(cls, contract: Product) -> Self:
        common = {field.name: getattr(contract, field.name) for field in fields(Product)}
        return cls(**common, on_one_share=contract)

    def payoff(self, at: Observations) -> Iterator[Flow]:
        for flow in replace(self.on_one_share, rule=self.rule).payoff(at):
            if not isinstance(flow, Flow):
                continue
            amount, value = (
                x if x is None else x / at.start_spot for x in (flow.amount, flow.value)
            )
            yield flow._replace(amount=amount, value=value)

    @property
    def is_watched_between_dates(self) -> bool:
        return self.on_one_share.is_watched_between_dates

    @property
    def exercise_side(self) -> int:
        return self.on_one_share.exercise_side

    @property
    def as_european(self) -> Self | None:
        european = self.on_one_share.as_european
        return self.of(european) if european else None

    def smooth_range(self, spot: float, deviation: Deviation) -> float:
        return self.on_one_share.smooth_range(spot, deviation)
