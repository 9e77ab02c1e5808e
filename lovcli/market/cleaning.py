"""Give each row that cannot or should not be fitted its reason. The first that applies stands."""

import datetime as dt

import pandas as pd

from lovcli.market.calendar import YEAR
from lovcli.market.chain import ChainFacts
from lovcli.market.roots import is_adjusted
from lovcli.market.settings import FilterSettings
from lovcli.market.staleness import find_stale
from lovcli.market.tables.cells import Column, map_cells, parse_flag
from lovcli.market.tables.dates import day_numbers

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
    """Judge before filtering, so that no filter changes which of the other quotes are stale."""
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
    """All but the tightest quote of each contract, so that the order of rows does not matter."""
    live = kept(rows)
    tightest_first = live.assign(spread=live.ask - live.bid).sort_values(["spread", "bid", "line"])
    return tightest_first.duplicated(CONTRACT).reindex(rows.index, fill_value=False)
