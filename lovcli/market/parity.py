"""What a chain says of its own spot and forwards, through put-call parity.

Rates, dividends and borrow costs are seldom given, and a file's spot is often from another minute
than its quotes. So each quantity here is a range wide enough for any carry that the quotes allow.
The ranges serve to find stale quotes; the carry that prices are made with is fitted later.
"""

import math
from dataclasses import dataclass
from statistics import median

import numpy as np
import pandas as pd

from lovcli.arrays import Floats
from lovcli.market.chain import ChainFacts

PAIRS_AT_THE_MONEY = 5
"""Their median survives two stale pairs, and early exercise adds least so near the money."""
LOWEST_RATE = -0.01
HIGHEST_RATE = 0.07
"""Rates taken as possible without evidence: those of the main currencies since 2000. A given rate
or the quotes can widen the range."""
RATE_MARGIN = 0.01
"""To each side of a given rate, for the spread at which options are funded."""
RATE_STRETCH = 8
"""The quotes may raise the highest rate by this factor, to 56%, as in a high-inflation currency."""
SPOT_ERROR = 0.005
"""Relative: how far the spot may have moved between its own time and the quotes'."""


@dataclass(frozen=True)
class Range:
    low: float
    high: float


@dataclass(frozen=True)
class CarryBounds:
    """What is known at one expiry. `forward` is None where nothing tells it."""

    spot: Range
    discount: Range
    forward: Range | None


@dataclass(frozen=True)
class _Pairs:
    """The strikes nearest the money in one expiry, in order, and call less put at each."""

    strike: Floats
    low: Floats
    high: Floats

    def forward(self, discount: Range) -> Range:
        """Solve C − P = D·(F − K) for F, at both ends of the spread and of the discount."""
        low = np.minimum(self.low / discount.low, self.low / discount.high)
        high = np.maximum(self.high / discount.low, self.high / discount.high)
        return Range(median(self.strike + low), median(self.strike + high))

    def slope(self) -> float:
        """−∂(C − P)/∂K, which for European options is the discount factor."""
        if len(self.strike) < PAIRS_AT_THE_MONEY:
            return 1.0
        return float(median(-np.diff(self.low + self.high) / 2 / np.diff(self.strike)))


def forwards(quotes: pd.DataFrame) -> dict[float, float]:
    """By time, the forward of each expiry that quotes a call and a put at one strike."""
    return {
        t: float(median(pairs.strike + (pairs.low + pairs.high) / 2))
        for t, pairs in _pairs_by_expiry(quotes).items()
    }


def first_forward(quotes: pd.DataFrame) -> tuple[float, float] | None:
    return next(iter(forwards(quotes).items()), None)


def implied_futures(quotes: pd.DataFrame, discount: Floats) -> Floats:
    """Each quote's future: the median of K + (C − P) / D over the strikes of its expiry."""
    table = quotes.assign(mid=(quotes["bid"] + quotes["ask"]) / 2 / discount)
    mids = table.pivot(index=["t", "strike"], columns="type", values="mid").dropna().reset_index()
    futures = (mids["strike"] + mids["call"] - mids["put"]).groupby(mids["t"]).median()
    return np.asarray(quotes["t"].map(futures), float)


def carry_by_expiry(quotes: pd.DataFrame, facts: ChainFacts) -> dict[float, CarryBounds]:
    """The carry at each time to expiry: the chain's own, or the given one if it has no pairs."""
    times = [float(t) for t in quotes.t.unique()]
    pairs = _pairs_by_expiry(quotes)
    if not pairs:
        return {t: _given_carry(t, facts) for t in times}
    first = min(pairs)
    spot = _spot_range(quotes[quotes.t == first], pairs[first], first, facts)
    return {
        t: _implied_carry(pairs.get(t), spot, _usual_discount(t, facts.zero_rate(t))) for t in times
    }


def _pairs_by_expiry(quotes: pd.DataFrame) -> dict[float, _Pairs]:
    t, strike, bid, ask = (quotes[name].to_numpy(float) for name in ("t", "strike", "bid", "ask"))
    # No contract is there twice, so in this order a put comes right after the call of its strike.
    order = np.lexsort((quotes.type == "put", strike, t))
    is_pair = (np.diff(t[order]) == 0) & (np.diff(strike[order]) == 0)
    calls, puts = order[:-1][is_pair], order[1:][is_pair]
    # The larger of the two asks is least at the money. Their difference is least there too,
    # but it is also small on quotes left from before a split, which were at the money once.
    larger_ask = np.maximum(ask[calls], ask[puts])
    times, starts = np.unique(t[calls], return_index=True)
    pairs = {}
    for years, expiry in zip(times, np.split(np.arange(len(calls)), starts)[1:], strict=True):
        near = np.sort(expiry[np.argsort(larger_ask[expiry], kind="stable")[:PAIRS_AT_THE_MONEY]])
        call, put = calls[near], puts[near]
        pairs[float(years)] = _Pairs(strike[call], bid[call] - ask[put], ask[call] - bid[put])
    return pairs


def _usual_discount(t: float, rate: float | None) -> Range:
    lowest = min(LOWEST_RATE, (rate or 0) - RATE_MARGIN)
    highest = max(HIGHEST_RATE, (rate or 0) + RATE_MARGIN)
    return Range(math.exp(-highest * t), math.exp(-lowest * t))


def _spot_range(first_expiry: pd.DataFrame, pairs: _Pairs, t: float, facts: ChainFacts) -> Range:
    discount = _usual_discount(t, facts.zero_rate(t))
    forward = pairs.forward(discount)
    # A dividend or a borrow cost puts the forward under the spot. American calls deep in the
    # money then trade at S − K, which shows the spot; if none is listed, the given spot must do.
    calls = first_expiry[(first_expiry.type == "call") & (first_expiry.strike < forward.low)]
    by_calls = (calls.strike + (calls.bid + calls.ask) / 2).quantile(0.25) if len(calls) else 0
    highest = max(forward.high, float(by_calls), (1 - SPOT_ERROR) * facts.spot)
    return Range(forward.low * discount.low, highest)


def _implied_carry(pairs: _Pairs | None, spot: Range, usual: Range) -> CarryBounds:
    if pairs is None:
        return CarryBounds(spot, usual, None)
    # Where rates are high, the forward's growth or the slope of parity says so. Both are noisy,
    # so they may stretch the highest rate only so far.
    shown = min(spot.low / pairs.forward(usual).high, pairs.slope())
    discount = Range(min(usual.low, max(shown, usual.low**RATE_STRETCH)), usual.high)
    return CarryBounds(spot, discount, pairs.forward(discount))


def _given_carry(t: float, facts: ChainFacts) -> CarryBounds:
    spot = Range(facts.spot, facts.spot)
    if (rate := facts.zero_rate(t)) is None:
        return CarryBounds(spot, _usual_discount(t, None), None)
    drift = rate - (facts.dividend_yield or 0)
    paid = sum(cash.amount * math.exp(-drift * cash.t) for cash in facts.dividends if cash.t <= t)
    forward = (facts.spot - paid) * math.exp(drift * t)
    discount = math.exp(-rate * t)
    return CarryBounds(spot, Range(discount, discount), Range(forward, forward))
