"""A batch of calls and puts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from lovcli.arrays import Flags, Floats, Indices
from lovcli.market.chain import are_vols
from lovcli.market.curves import Carry
from lovcli.products.product import Option

ROUNDING = 0.001  # money: a tenth of a tick, by which a price may lie outside its spread
HALF_TICK = 0.005  # of a cent's tick: the half-spread if every quote is locked


@dataclass(frozen=True)
class Vanillas:
    """One entry an option: years to expiry, strike, +1 for a call or −1 for a put, style."""

    t: Floats
    strike: Floats
    sign: Floats
    american: Flags

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, american: bool | Flags) -> "Vanillas":
        """Read the columns `t`, `strike` and `type`."""
        return cls(
            frame["t"].to_numpy(float),
            frame["strike"].to_numpy(float),
            np.where(frame["type"] == "call", 1.0, -1.0),
            np.full(len(frame), american),
        )

    @classmethod
    def of(cls, options: Sequence[Option]) -> "Vanillas":
        t, strike, sign, american = np.array(options, float).reshape(-1, 4).T
        return cls(t, strike, sign, american > 0)

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, rows: Flags | Indices | slice) -> "Vanillas":
        return Vanillas(self.t[rows], self.strike[rows], self.sign[rows], self.american[rows])

    def by_expiry(self) -> list[Indices]:
        """The rows of each expiry, nearest first."""
        return [np.flatnonzero(self.t == expiry) for expiry in np.unique(self.t)]

    def pairs(self) -> tuple[Indices, Indices]:
        """The rows of each call and put that share an expiry and a strike, in that order."""
        order = np.lexsort((self.sign, self.strike, self.t))
        t, strike, sign = (np.diff(column[order]) for column in (self.t, self.strike, self.sign))
        is_pair = (t == 0) & (strike == 0) & (sign > 0)
        return order[1:][is_pair], order[:-1][is_pair]

    def payoff(self, spots: Floats) -> Floats:
        """What exercise pays: (options, spots)."""
        return np.maximum(self.sign[:, None] * (spots - self.strike[:, None]), 0.0)

    def may_exercise_early(self, carry: Carry) -> Flags:
        """American options that can be worth more than the European option (Merton, 1973).

        Exercising a put earns the rate and gives up the yield. A call does the reverse, and also
        collects cash dividends.
        """
        starts = np.append(0.0, carry.knots[:-1])
        put_gains = self.t > starts[(carry.rates > 0) | (carry.yields < 0)].min(initial=np.inf)
        call_gains = self.t > starts[(carry.rates < 0) | (carry.yields > 0)].min(initial=np.inf)
        call_gains |= (carry.dividend_times <= self.t[:, None]).any(axis=1)
        return np.asarray(self.american & np.where(self.sign > 0, call_gains, put_gains))

    def with_exercise_that_matters(self, carry: Carry) -> "Vanillas":
        """The same options, made European where early exercise gains nothing."""
        return Vanillas(self.t, self.strike, self.sign, self.may_exercise_early(carry))


@dataclass(frozen=True)
class Quotes:
    """Options with their bids and asks."""

    options: Vanillas
    bid: Floats
    ask: Floats
    are_vols: Flags | bool = False
    """Which were given as a vol, around which the bid and the ask are a band."""

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, american: bool | Flags) -> "Quotes":
        """Read the columns `t`, `strike`, `type`, `bid` and `ask`."""
        options = Vanillas.from_frame(frame, american)
        bid, ask = frame["bid"].to_numpy(float), frame["ask"].to_numpy(float)
        return cls(options, bid, ask, are_vols(frame).to_numpy())

    def __len__(self) -> int:
        return len(self.bid)

    def __getitem__(self, rows: Flags | Indices) -> "Quotes":
        flags = np.broadcast_to(self.are_vols, len(self))[rows]
        return Quotes(self.options[rows], self.bid[rows], self.ask[rows], flags)

    @property
    def rounding(self) -> Floats:
        """How far outside its spread each price may lie. The band around a vol has no ticks."""
        return np.where(self.are_vols, 0.0, ROUNDING)

    @property
    def mid(self) -> Floats:
        return (self.bid + self.ask) / 2

    @property
    def half_spread(self) -> Floats:
        """Half the spread. A locked quote takes the tightest of the rest, so weights are finite."""
        half = (self.ask - self.bid) / 2
        open_quotes = half[half > 0]
        return np.maximum(half, open_quotes.min() if open_quotes.size else HALF_TICK)

    def as_european(self, premiums: Floats) -> "Quotes":
        """The quotes of the European options, given the early-exercise premiums."""
        options = replace(self.options, american=np.zeros(len(self), bool))
        return Quotes(options, self.bid - premiums, self.ask - premiums, self.are_vols)

    def inside(self, prices: Floats) -> Flags:
        """Which prices lie between bid and ask, but for their rounding."""
        return (prices >= self.bid - self.rounding) & (prices <= self.ask + self.rounding)


class PdePrices(NamedTuple):
    """Each option's price in its own style, and as a European: (options,)."""

    price: Floats
    european: Floats

    def of(self, rows: Flags) -> "PdePrices":
        return PdePrices(self.price[rows], self.european[rows])
