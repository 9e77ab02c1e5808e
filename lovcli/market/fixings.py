"""The one source of a trade's fixings: official closes as traded, and the corporate actions.

A fixing is the history's close or, failing that, the spot that a chain at the close states. The
fitted spot only starts the diffusion. Every price that leaves this module is in today's shares.
"""

import datetime as dt
import math
from bisect import bisect_right
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import pandas as pd

from lovcli.arrays import Floats
from lovcli.errors import InputError
from lovcli.market import roots
from lovcli.market.calendar import AFTER_THE_CLOSE, DAY
from lovcli.market.chain import ChainFacts, since_last_close
from lovcli.market.settings import Dividend, Split

SPLIT_LIKE = 1.4
"""The smallest usual split is three for two, and few real moves overnight are as large."""
# The spot that options imply can be this far from the official close, as a share of it: they trade
# for a quarter of an hour longer, and the front expiry's carry is loosely quoted.
_PARITY_ERROR = 0.005
# A start spot may have been struck during its day, but not this far from that day's close.
_WITHIN_A_DAY = 1.15
_JUMP = 0.07  # in log-price: the history doubts no smaller move as a split
# A start spot counts as adjusted only if it is this many times nearer to the adjusted close than
# to any other reading. As traded is what a term sheet gives.
_DECISIVE = 4.0


class Close(NamedTuple):
    """A day's close. If no official one is known, it lies between `low` and `high`."""

    price: float
    low: float
    high: float

    @classmethod
    def official(cls, price: float) -> "Close":
        return cls(price, price, price)

    def over(self, factor: float) -> "Close":
        return Close(self.price / factor, self.low / factor, self.high / factor)


class Action(NamedTuple):
    """A split or a cash dividend. `date` is the first day of trading without it."""

    date: dt.date
    ratio: float = 1.0
    """New shares for an old one."""
    dividend: float = 0.0
    is_special: bool = False
    """Whether the dividend adjusts trades, as a split always does."""

    def __str__(self) -> str:
        if self.dividend:
            return f"the special dividend of {self.dividend:g} on {self.date}"
        return f"the split of {self.date}"


def given_actions(
    facts: ChainFacts, splits: Iterable[Split] | None, dividends: Iterable[Dividend]
) -> tuple[Action, ...]:
    """Return the actions that the settings give for this underlying."""
    symbol = facts.symbol
    return (
        *(
            Action(s.date, s.ratio)
            for s in splits or ()
            if roots.is_same(s.symbol or symbol, symbol)
        ),
        *(Action(d.ex_date, 1.0, d.amount, d.lowers_strikes(facts.calendar)) for d in dividends),
    )


class _History(NamedTuple):
    """What a history says, by date."""

    traded: dict[dt.date, float]
    """In the shares of each day."""
    doubts: dict[dt.date, str]
    """Why a close cannot be a fixing."""
    jumps: dict[dt.date, str]
    """Why a day's move may or may not be a split."""
    dividend_returns: dict[dt.date, float]


@dataclass(frozen=True)
class Market:
    """What is known of one underlying today that a trade's terms and its past may rest on."""

    facts: ChainFacts
    spot: float
    """The model's. It is no fixing."""
    closes: pd.DataFrame | None = None
    """As `History.closes`, in the shares of `read_on`. Those after today are not used."""
    vix_futures: tuple[Floats, Floats] | None = None
    """Times and the market's futures."""
    actions: tuple[Action, ...] = ()
    """Those that the user gave. The closes may show more."""
    run_closes: Mapping[dt.date, Close] = field(default_factory=dict)
    """As traded, from the runs of earlier days. They fill in for the history."""
    read_on: dt.date | None = None
    """The date of the chain that the closes were read for, if that is not today's."""
    funding_spread: float = 0.0
    """The spread of any row that gives none itself."""
    _asked: set[dt.date] = field(default_factory=set, init=False, compare=False)

    is_basket = False
    """Whether the spot is a basket's level, which starts at 1."""

    @property
    def today(self) -> dt.date:
        return self.facts.quote_date

    @property
    def is_at_the_close(self) -> bool:
        return self.facts.quote_time is None

    def date_at(self, t: float) -> dt.date:
        """Return the day on which a product's time falls: the first that does not close before."""
        day = self.today + dt.timedelta(math.floor(365 * t) - 1)
        while self.facts.years_to(day) < t - AFTER_THE_CLOSE:
            day += DAY
        return day

    def close(self, day: dt.date) -> Close | None:
        """Return that day's close in today's shares, if it is known."""
        self._asked.add(day)
        close, factor = self._as_traded(day), self.factor_since(day)
        return None if close is None or math.isnan(factor) else close.over(factor)

    def start_spot(self, day: dt.date) -> float:
        """Return the spot at which a trade that began on that day was struck, or refuse."""
        if day == self.today and not self.is_at_the_close:
            return self.spot
        if (close := self.close(day)) is None:
            raise self.lacks(day, day, "start_spot")
        return close.price

    def closes_so_far(self, days: Sequence[dt.date]) -> tuple[float, ...]:
        """Return the closes of those days that have been, for an averaged start, or refuse."""
        return tuple(self.start_spot(day) for day in days if self.facts.years_to(day) <= 0)

    def performances(self, day: dt.date) -> tuple[float, ...]:
        """Return each of a basket's closes over its start, if they are known."""
        return ()

    def lacks(self, day: dt.date, start: dt.date, instead: str | None) -> InputError:
        """Say why a close is not known. The column `instead` would make it needless."""
        remedy = f"Give {instead}, or" if instead else "Give"
        if self.closes is None:
            return InputError(f"it began on {start}, so it has a past. {remedy} --history.")
        if doubt := self._history.doubts.get(day):
            return InputError(f"it needs the close of {day}. {doubt}")
        if not self._history.traded:
            return InputError(
                f"the history ends far from the spot. {remedy} this stock's own closes."
            )
        return InputError(f"the history has no close for {day}. {remedy} one that has.")

    def dividend_return(self, since: dt.date, until: dt.date) -> float:
        """Return what ordinary dividends added to the log-return from one close to a later one."""
        days, totals = self._dividend_index
        return totals[bisect_right(days, until)] - totals[bisect_right(days, since)]

    def dividends_since(self, day: dt.date) -> list[tuple[dt.date, float]]:
        """Return each given dividend since that close, with its cash for one of today's shares."""
        return [
            (cash.date, cash.dividend / self._split_ratio(cash.date, self.today))
            for cash in self.actions
            if cash.dividend and day < cash.date <= self.today
        ]

    def factor_since(self, day: dt.date) -> float:
        """Return what a price of that day is divided by to be in today's shares."""
        return math.prod(factor for action, factor in self._adjustments if action.date > day)

    def adjustments_since(self, day: dt.date) -> list[tuple[Action, float]]:
        """Return the splits and special dividends after that day, each with its factor.

        A trade's terms follow these, so any doubt about one is refused.
        """
        for date, doubt in self._history.jumps.items():
            if day < date <= self.today:
                raise InputError(f"its terms depend on whether there was a split. {doubt}")
        since = [(action, factor) for action, factor in self._adjustments if action.date > day]
        for action, factor in since:
            if math.isnan(factor):
                raise InputError(
                    f"its terms are adjusted for {action}, which takes the close before. Give "
                    "--history."
                )
            self._asked.add(action.date)
        return since

    def shares_of(self, start: dt.date, start_spot: float) -> dt.date:
        """Return the date in whose shares a start spot is written, as that day's close tells."""
        adjustments, close = self.adjustments_since(start), self._as_traded(start)
        traded = close.price if close else self._history.traded.get(start, math.nan)
        if math.isnan(traded) and adjustments:
            raise InputError(
                f"start_spot could be from before or after {adjustments[0][0]}. Give --history "
                f"with the close of {start}."
            )
        days = [start, *(action.date for action, _ in adjustments)]
        readings = traded / np.cumprod([1.0, *(factor for _, factor in adjustments)])
        gaps = np.abs(np.log(start_spot / readings))
        best = int(gaps.argmin())
        is_far = gaps[best] > math.log(_WITHIN_A_DAY if close else SPLIT_LIKE)
        if is_far or (best and _DECISIVE * gaps[best] > np.delete(gaps, best).min()):
            raise InputError(
                f"start_spot is {start_spot:g}, but the close of {start} was {traded:.6g}. Correct "
                "start_spot or start_date or, if the history misses a split, give history.splits."
            )
        return days[best]

    @cached_property
    def known_closes(self) -> pd.DataFrame | None:
        """The rows of `closes` that were known when the chain was quoted, in today's shares."""
        if self.closes is None:
            return None
        known = self.closes[self.closes["date"] <= self.today - DAY * (not self.is_at_the_close)]
        read_on = self.read_on or self.today
        scale = self._split_ratio(self.today, read_on) / self._split_ratio(read_on, self.today)
        known = known.assign(close=scale * known["close"], traded=scale * known["traded"])
        return known if len(known) else None

    @property
    def has_read_closes(self) -> bool:
        """Whether any trade has taken a fixing or an adjustment from the history."""
        return bool(self._asked) and not self._asked.isdisjoint(self._history.traded)

    def accounts_for(self, day: dt.date) -> bool:
        """Return whether the history or the user has said what the move since that day was."""
        is_told = any(day < x.date <= self.today and not x.dividend for x in self.actions)
        return is_told or {day, self.today} <= self._history.traded.keys()

    def estimates_read(self) -> list[dt.date]:
        """Return the days of `run_closes` whose estimated close some trade has taken."""
        closes = {day: self._as_traded(day) for day in sorted(self._asked & self.run_closes.keys())}
        return [day for day, close in closes.items() if close and close.low < close.high]

    @property
    def stated_close(self) -> Close:
        """Today's close as the chain alone gives it, which must be a chain at the close."""
        if self.facts.spot_source != "parity":
            return Close.official(self.facts.spot)
        return Close(self.spot, self.spot * (1 - _PARITY_ERROR), self.spot * (1 + _PARITY_ERROR))

    def _as_traded(self, day: dt.date) -> Close | None:
        history = self._history
        if day in history.traded and day not in history.doubts:
            return Close.official(history.traded[day])
        if day == self.today:
            return self.stated_close if self.is_at_the_close else None
        return self.run_closes.get(day)

    @cached_property
    def _splits(self) -> dict[dt.date, float]:
        """Within its own dates the history has already weighed what the user gave."""
        given = {action.date: action.ratio for action in self.actions if action.ratio != 1}
        if self.closes is None:
            return given
        first, last = self.closes["date"].iloc[[0, -1]]
        shown = self.closes[self.closes["split"] != 1]
        outside = {date: ratio for date, ratio in given.items() if not first < date <= last}
        return outside | dict(zip(shown["date"], shown["split"], strict=True))

    def _split_ratio(self, since: dt.date, until: dt.date) -> float:
        return math.prod(ratio for date, ratio in self._splits.items() if since < date <= until)

    @cached_property
    def _history(self) -> _History:
        closes, known = self.closes, self.known_closes
        if closes is None or known is None or not self._leads_up_to_the_spot(known):
            return _History({}, {}, {}, {})
        dates, prices = closes["date"].tolist(), closes["traded"].ffill()
        read_on, moves = self.read_on or self.today, np.log(prices).diff().abs().to_numpy()
        specials = {action.date for action in self.actions if action.is_special}
        doubts, jumps = dict[dt.date, str](), dict[dt.date, str]()
        for row in np.flatnonzero(closes["doubt"] != "").tolist():
            traded, split, doubt = closes[["traded", "split", "doubt"]].iloc[row]
            if math.isnan(traded):
                doubts[dates[row]] = doubt
            elif not (split != 1 or moves[row] > _JUMP):  # the closes so far are adjusted ones
                doubts |= dict.fromkeys(dates[: row + 1], doubt)
            elif dates[row] not in specials:
                doubts |= dict.fromkeys(dates[:row], doubt)
                jumps[dates[row]] = doubt
        usable = zip(dates[: len(known)], closes["traded"], strict=False)
        returns = np.log(closes["close"] / closes["traded"]).ffill().diff().fillna(0.0)
        return _History(
            {day: x * self._split_ratio(day, read_on) for day, x in usable if not math.isnan(x)},
            doubts,
            jumps,
            dict(zip(dates, returns, strict=True)),
        )

    def _leads_up_to_the_spot(self, known: pd.DataFrame) -> bool:
        """Closes on another scale would do for volatility, but not for fixings."""
        last = known["date"].iloc[-1]
        paid = sum(cash for _, cash in self.dividends_since(last))
        with_dividends = self.facts.model_copy(update={"spot": self.facts.spot + paid})
        return since_last_close(known, with_dividends)[1] is not None

    @cached_property
    def _adjustments(self) -> list[tuple[Action, float]]:
        """The factor is a split's ratio, or P / (P − D) for a dividend D after a close of P."""
        factors = {Action(date, ratio): ratio for date, ratio in self._splits.items()}
        for action in self.actions:
            if action.is_special:
                factors[action] = factor = self._dividend_factor(action)
                # An adjusted close shows a dividend of a fifth just as it does a 5 for 4 split.
                split = Action(action.date, self._splits.get(action.date, 1.0))
                if abs(split.ratio / factor - 1) < _JUMP / 2:
                    factors.pop(split, None)
        return sorted(pair for pair in factors.items() if pair[0].date <= self.today)

    def _dividend_factor(self, action: Action) -> float:
        before = self._as_traded(self.facts.exchange.last_trading_day(action.date - DAY))
        price = before.price if before else math.nan
        return price / (price - action.dividend) if price > action.dividend else math.nan

    @cached_property
    def _dividend_index(self) -> tuple[list[dt.date], list[float]]:
        """Dates, and the sum of the dividends' log-returns before the first and after each."""
        returns = dict(self._history.dividend_returns)
        for action in self.actions:
            if action.is_special:  # earlier closes are adjusted for it, so they show no drop
                returns[action.date] = 0.0
            elif not math.isnan(factor := self._dividend_factor(action)) and action.dividend:
                returns[action.date] = math.log(factor)
        days = sorted(returns)
        return days, list(accumulate((returns[day] for day in days), initial=0.0))


@dataclass(frozen=True)
class Markets:
    """Those of one day's runs, by symbol. `of` is asked only for the ones that a book needs."""

    facts: Mapping[str, ChainFacts]
    of: Callable[[str], Market]

    @classmethod
    def one(cls, market: Market) -> "Markets":
        return cls({market.facts.symbol: market.facts}, lambda symbol: market)

    @property
    def today(self) -> dt.date:
        return next(iter(self.facts.values())).quote_date
