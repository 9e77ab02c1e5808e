"""Give each row that cannot or should not be fitted its reason. The first that applies stands.

A quote is stale if no model could price it, whatever the carry. It is *low* if its ask is under
what the contract is surely worth. It is *high* if its bid is over the price of a portfolio that
pays at least as much, built from another quote of the expiry.
"""

import datetime as dt

import numpy as np
import pandas as pd

from lovcli.arrays import Flags, Floats
from lovcli.market.calendar import YEAR
from lovcli.market.chain import ChainFacts
from lovcli.market.parity import CarryBounds, carry_by_expiry
from lovcli.market.roots import is_adjusted
from lovcli.market.settings import FilterSettings
from lovcli.readers.tables.cells import Column, day_numbers, map_cells, parse_flag

SLACK = 0.002
"""Share of the spot by which a bound may be broken: a chain's quotes are not simultaneous, and a
stock moves about this much in a few minutes."""
GROSS_RATIO = 2.0
"""When quotes of one type are out of order, either may be the stale one. Only a bid of this many
times the ask of contracts that are worth more is rejected."""

KEPT = ""
CONTRACT = ["t", "type", "strike"]
ROUNDING = 1e-9
"""Floating-point error, so that a quote exactly on a filter's limit is kept."""

USUAL_MAX_SPREAD = 0.25
"""Of the mid. At the money, a wider quote leaves the vol open by more than a quarter of itself."""
MOST_DROPPED, FEWEST_LEFT = 1 / 3, 20
"""A chain is thin if the usual limit on the spread would drop more, or leave fewer: about one
quote for each knot of a single slice."""
LAST_HOUR = dt.timedelta(hours=1) / YEAR
"""Quotes are minutes apart, which is too much for an option with less time than this to run."""


def find_stale(quotes: pd.DataFrame, facts: ChainFacts) -> tuple[pd.Index, pd.Index]:
    """Return the labels of the low quotes and of the high ones, among two-sided `quotes`."""
    carries = carry_by_expiry(quotes, facts)
    quotes = quotes.sort_values(["t", "strike"])
    t, strike, bid, ask = quotes[["t", "strike", "bid", "ask"]].to_numpy(dtype=float).T
    is_call = (quotes.type == "call").to_numpy()
    is_american = (quotes.exercise == "american").to_numpy()
    low, high = np.zeros((2, len(quotes)), dtype=bool)
    for years, carry in carries.items():
        rows = np.arange(np.searchsorted(t, years), np.searchsorted(t, years, side="right"))
        slack = SLACK * carry.spot.high
        floor = _floor(strike[rows], is_call[rows], carry, is_american[rows])
        low[rows], american = ask[rows] < floor - slack, bool(is_american[rows].any())
        rows = rows[~low[rows]]  # an ask known to be stale is no evidence against others
        high[rows] = (
            bid[rows] > _cap(strike[rows], is_call[rows], ask[rows], carry, american) + slack
        )
    return quotes.index[low], quotes.index[high]


def _floor(strike: Floats, is_call: Flags, carry: CarryBounds, is_american: Flags) -> Floats:
    """Return the discounted payoff at the forward or, if American and higher, the intrinsic one."""
    floor = np.zeros_like(strike)
    if carry.forward is not None:
        payoff = np.where(is_call, carry.forward.low - strike, strike - carry.forward.high)
        floor = carry.discount.low * payoff
    intrinsic = np.where(is_call, carry.spot.low - strike, strike - carry.spot.high)
    return np.where(is_american, np.maximum(floor, intrinsic), floor)


def _cap(strike: Floats, is_call: Flags, ask: Floats, carry: CarryBounds, american: bool) -> Floats:
    """Return the most that each contract can be worth, given its expiry's asks in strike order."""
    call_over_put, put_over_call = _parity_limits(strike, carry, american)
    slope = carry.discount.high
    put_cap = _put_cap(strike, ~is_call, ask, put_over_call, slope)
    # A call is a put with the strikes mirrored.
    mirrored = -strike[::-1], is_call[::-1], ask[::-1], call_over_put[::-1]
    call_cap = _put_cap(*mirrored, slope)[::-1]
    return np.where(
        is_call, np.minimum(call_cap, carry.spot.high), np.minimum(put_cap, slope * strike)
    )


def _parity_limits(strike: Floats, carry: CarryBounds, american: bool) -> tuple[Floats, Floats]:
    """Return the most by which a call can exceed the put of its strike, and the put the call."""
    spot, discount, forward = carry.spot, carry.discount, carry.forward
    if forward is None:
        unbounded = np.full_like(strike, np.inf)
        return spot.high - strike * discount.low, unbounded
    call_gap, put_gap = forward.high - strike, strike - forward.low
    call_over_put = np.maximum(discount.low * call_gap, discount.high * call_gap)
    put_over_call = np.maximum(discount.low * put_gap, discount.high * put_gap)
    if not american:
        return call_over_put, put_over_call
    # D·F − K ≤ C − P ≤ S − D·K. Early exercise of the calls lifts the strike at which C = P
    # above the true forward, by at most half the way to the spot.
    true_forward = min(forward.low, 2 * forward.low - spot.high)
    return (
        np.maximum(call_over_put, spot.high - discount.low * strike),
        np.maximum(put_over_call, strike - discount.low * true_forward),
    )


def _put_cap(
    strike: Floats, is_put: Flags, ask: Floats, put_over_call: Floats, slope: float
) -> Floats:
    """Cap each put by the calls at or below its strike, and by the puts above it.

    It takes two quotes to reject a third, so that one stale ask cannot remove its neighbours.
    """
    through_parity = np.where(is_put, np.inf, ask + put_over_call - slope * strike)
    last_of_strike = np.searchsorted(strike, strike, side="right") - 1
    by_calls = _running_second_least(through_parity)[last_of_strike] + slope * strike
    by_puts = _running_second_least(np.where(is_put, ask, np.inf)[::-1])[::-1]
    return np.minimum(by_calls, GROSS_RATIO * by_puts)


def _running_second_least(values: Floats) -> Floats:
    least_before = np.minimum.accumulate(np.concatenate([[np.inf], values]))[:-1]
    return np.minimum.accumulate(np.maximum(values, least_before))


def reject(rows: pd.DataFrame, reason: str, where: "pd.Series[bool]") -> pd.DataFrame:
    """Set `reason` on those of the rows `where` that have none yet."""
    if not where.any():
        return rows
    return rows.assign(reason=rows.reason.mask(where & (rows.reason == KEPT), reason))


def kept(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[rows.reason == KEPT]


def reject_foreign(
    rows: pd.DataFrame, cells: pd.DataFrame, symbol: str | None, stamps: Column, exchange: str
) -> pd.DataFrame:
    """Reject what belongs to another smile: another deliverable, or an earlier snapshot."""
    by_root = map_cells(rows.root, lambda root: is_adjusted(root, symbol or root, exchange))
    by_flag = map_cells(cells.special_settlement, parse_flag).eq(True)
    rows = reject(rows, "adjusted", by_root.astype(bool) | by_flag)
    if stamps.notna().any():
        rows = reject(rows, "unreadable", stamps.isna())
    timed = kept(rows.assign(stamp=pd.to_datetime(stamps)))
    is_earlier = timed.stamp < timed.groupby(CONTRACT).stamp.transform("max")
    return reject(rows, "superseded", is_earlier.reindex(rows.index, fill_value=False))


def reject_dead(rows: pd.DataFrame) -> pd.DataFrame:
    """Reject what is not a live, two-sided quote, or repeats one."""
    has_bid, has_ask = rows.bid > 0, rows.ask > 0
    rows = reject(rows, "expired", rows.t <= 0)
    rows = reject(rows, "no_quote", ~has_bid & ~has_ask)
    rows = reject(rows, "no_bid", ~has_bid)
    rows = reject(rows, "no_ask", ~has_ask)
    rows = reject(rows, "crossed", rows.bid > rows.ask)
    return reject(rows, "duplicate", _repeats(rows))


def reject_stale(rows: pd.DataFrame, facts: ChainFacts) -> pd.DataFrame:
    """Reject stale quotes. This precedes the filters, so that none changes what is stale."""
    low, high = find_stale(kept(rows), facts)
    labels = rows.index.to_series()
    return reject(reject(rows, "stale_low", labels.isin(low)), "stale_high", labels.isin(high))


def reject_filtered(rows: pd.DataFrame, facts: ChainFacts, filters: FilterSettings) -> pd.DataFrame:
    days = day_numbers(rows.expiry) - facts.quote_date.toordinal()
    moneyness = rows.strike / facts.spot
    if filters.min_days is not None:
        rows = reject(rows, "too_near", days < filters.min_days)
    elif (kept(rows).t >= LAST_HOUR).any():
        rows = reject(rows, "too_near", rows.t < LAST_HOUR)
    if filters.max_days is not None:
        rows = reject(rows, "too_far", days > filters.max_days)
    if filters.monthly_only:
        rows = reject(
            rows, "not_monthly", map_cells(rows.expiry, facts.exchange.is_monthly).eq(False)
        )
    if filters.min_moneyness is not None:
        rows = reject(rows, "moneyness", moneyness < filters.min_moneyness - ROUNDING)
    if filters.max_moneyness is not None:
        rows = reject(rows, "moneyness", moneyness > filters.max_moneyness + ROUNDING)
    if filters.max_spread is not None:
        return reject(rows, "wide", are_wide(rows, filters.max_spread))
    # A wide quote costs the fit nothing, and a thin chain has little else.
    is_wide = are_wide(kept(rows), USUAL_MAX_SPREAD)
    is_thin = is_wide.mean() > MOST_DROPPED or (~is_wide).sum() < FEWEST_LEFT
    return rows if is_thin else reject(rows, "wide", are_wide(rows, USUAL_MAX_SPREAD))


def are_wide(rows: pd.DataFrame, max_spread: float) -> "pd.Series[bool]":
    return rows.ask - rows.bid > max_spread * (rows.bid + rows.ask) / 2 + ROUNDING


def _repeats(rows: pd.DataFrame) -> "pd.Series[bool]":
    """Flag all but the tightest quote of each contract, whatever the order of the rows."""
    live = kept(rows)
    tightest_first = live.assign(spread=live.ask - live.bid).sort_values(["spread", "bid", "line"])
    return tightest_first.duplicated(CONTRACT).reindex(rows.index, fill_value=False)
