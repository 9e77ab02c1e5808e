"""What a chain says of its own spot and forwards, through put-call parity.

Rates, dividends and borrow costs are seldom given, and a file's spot is often from another minute
than its quotes. So each quantity here is a range wide enough for any carry that the quotes allow.
The ranges serve to find stale quotes; the carry that prices are made with is fitted later.
"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lovcli.market.chain import ChainFacts

PAIRS_AT_THE_MONEY = 5
LOWEST_RATE = -0.01
HIGHEST_RATE = 0.07
"""Rates taken as possible without evidence. A given rate or the quotes can widen the range."""
RATE_MARGIN = 0.01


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


def first_forward(quotes: pd.DataFrame) -> tuple[float, float] | None:
    """The time and forward of the first expiry that quotes a call and a put at one strike."""
    for t, pairs in _pairs_by_expiry(quotes).items():
        return t, float((pairs.strike + (pairs.gap_low + pairs.gap_high) / 2).median())
    return None


def carry_by_expiry(quotes: pd.DataFrame, facts: ChainFacts) -> dict[float, CarryBounds]:
    """The carry at each time to expiry: the chain's own, or the given one if it has no pairs."""
    times = [float(t) for t in quotes.t.unique()]
    pairs = _pairs_by_expiry(quotes)
    if not pairs:
        return {t: _given_carry(t, facts) for t in times}
    first = min(pairs)
    spot = _spot_range(quotes[quotes.t == first], pairs[first], _usual_discount(first, facts.rate))
    return {t: _implied_carry(pairs.get(t), spot, _usual_discount(t, facts.rate)) for t in times}


def _pairs_by_expiry(quotes: pd.DataFrame) -> dict[float, pd.DataFrame]:
    """The strikes nearest the money in each expiry, with the range of call less put."""
    calls, puts = quotes[quotes.type == "call"], quotes[quotes.type == "put"]
    both = calls.merge(puts, on=["t", "strike"], suffixes=("_call", "_put"))
    pairs = both[["t", "strike"]].assign(
        gap_low=both.bid_call - both.ask_put,
        gap_high=both.ask_call - both.bid_put,
        # Least at the money. Unlike the gap, it is not also small on quotes left from before a
        # split, which were at the money once.
        dearer_ask=np.maximum(both.ask_call, both.ask_put),
    )
    nearest = pairs.sort_values(["t", "dearer_ask"]).groupby("t").head(PAIRS_AT_THE_MONEY)
    return {float(group.t.iloc[0]): group for _, group in nearest.groupby("t")}


def _usual_discount(t: float, rate: float | None) -> Range:
    lowest = min(LOWEST_RATE, (rate or 0) - RATE_MARGIN)
    highest = max(HIGHEST_RATE, (rate or 0) + RATE_MARGIN)
    return Range(math.exp(-highest * t), math.exp(-lowest * t))


def _forward_range(pairs: pd.DataFrame, discount: Range) -> Range:
    """Solve C − P = D·(F − K) for F, at both ends of the spread and of the discount."""
    strike, low, high = pairs[["strike", "gap_low", "gap_high"]].to_numpy().T
    return Range(
        float(np.median(strike + np.minimum(low / discount.low, low / discount.high))),
        float(np.median(strike + np.maximum(high / discount.low, high / discount.high))),
    )


def _spot_range(first_expiry: pd.DataFrame, pairs: pd.DataFrame, discount: Range) -> Range:
    forward = _forward_range(pairs, discount)
    # A dividend or a borrow cost puts the forward under the spot. American calls deep in the
    # money then trade at S − K, which shows the spot.
    calls = first_expiry[(first_expiry.type == "call") & (first_expiry.strike < forward.low)]
    by_calls = (calls.strike + (calls.bid + calls.ask) / 2).quantile(0.25) if len(calls) else 0
    return Range(forward.low * discount.low, max(forward.high, float(by_calls)))


def _implied_carry(pairs: pd.DataFrame | None, spot: Range, usual: Range) -> CarryBounds:
    if pairs is None:
        return CarryBounds(spot, usual, None)
    forward = _forward_range(pairs, usual)
    # Where rates are high, the forward's growth or the slope of parity says so.
    lowest = min(usual.low, spot.low / forward.high, _parity_slope(pairs))
    discount = Range(max(lowest, usual.low**8), usual.high)
    return CarryBounds(spot, discount, _forward_range(pairs, discount))


def _parity_slope(pairs: pd.DataFrame) -> float:
    """−∂(C − P)/∂K, which for European options is the discount factor."""
    if len(pairs) < PAIRS_AT_THE_MONEY:
        return 1.0
    strike, low, high = pairs.sort_values("strike")[["strike", "gap_low", "gap_high"]].to_numpy().T
    return float(np.median(-np.diff((low + high) / 2) / np.diff(strike)))


def _given_carry(t: float, facts: ChainFacts) -> CarryBounds:
    spot = Range(facts.spot, facts.spot)
    if facts.rate is None:
        return CarryBounds(spot, _usual_discount(t, None), None)
    drift = facts.rate - (facts.dividend_yield or 0)
    paid = sum(cash.amount * math.exp(-drift * cash.t) for cash in facts.dividends if cash.t <= t)
    forward = (facts.spot - paid) * math.exp(drift * t)
    discount = math.exp(-facts.rate * t)
    return CarryBounds(spot, Range(discount, discount), Range(forward, forward))
