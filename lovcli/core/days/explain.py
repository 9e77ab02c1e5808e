"""A book's change in value between two runs, by repricing it as one input after another moves.

| part | what takes its later value | what is held |
| --- | --- | --- |
| time | the date; the spot drops by any cash dividend | implied vols by strike and expiry |
| spot | the spot, and the fixings in between | the same |
| vols | the implied vols, and VIX futures | the curves and the dividends to come |
| carry | the rates, the yield and the dividends | the later implied vols |
| dynamics | the model, and its memory | the later market |
"""

import math
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from lovcli.arrays import Floats
from lovcli.core.days.closes import Spot, closes_until, market_with_spots
from lovcli.core.days.day import SPLIT_LIKE, Day, dividends_between, years_between
from lovcli.core.days.markets import MarketsBetween
from lovcli.core.days.predicted import predicted_by_greeks
from lovcli.core.values import Result
from lovcli.engine.estimator import mean_and_error
from lovcli.market.tables.headers import listed
from lovcli.products.settled import Settled
from lovcli.products.stock import Stock
from lovcli.products.terms import Market
from lovcli.products.trade import Position
from lovcli.report.explained import PARTS, explained_share
from lovcli.risk.repricing import Valuation, values_on_common_paths

# The root mean square of relative errors in vol, beyond which a market in between is warned of: a
# fifth of a point at a vol of 20%. A usual day leaves a tenth of that or less.
_NOTABLE_MISMATCH = 0.01


def explain_change(before: Day, after: Day) -> Result[pd.DataFrame]:
    """Each row's P&L and its parts, in money. The table `explain` has them beside its terms."""
    markets = MarketsBetween(before, after)
    values, cash = _values_and_cash(before, after, markets)
    is_new = np.isin(np.arange(cash.shape[1]), list(before.book.not_yet_dealt))
    parts = np.diff(values + cash[:, None], axis=0) * ~is_new
    pnl, error = mean_and_error(parts.sum(axis=0))
    value_before, value = values[[0, -1]].mean(axis=1)
    predicted = parts[0].mean(axis=0) + predicted_by_greeks(before, markets)
    table = pd.DataFrame(
        {
            "value_before": value_before,
            "value": value,
            "cash": np.where(is_new, -value, cash[-1]),
            "pnl": pnl,
            **dict(zip(PARTS, parts.mean(axis=1), strict=True)),
            "predicted": predicted,
            "unexplained": pnl - predicted,
            "std_error": error,
        }
    )
    table = table + 0.0  # never minus zero
    table.loc[list(after.book.other_underlyings)] = np.nan
    table["status"] = _statuses(before, after)
    is_whole = table["pnl"].notna()
    totals = table[is_whole].drop(columns=["status", "std_error"]).sum().to_dict()
    summary: dict[str, Any] = {
        "symbol": after.market.facts.symbol,
        "since": before.market.facts.quote_date,
        "date": after.market.facts.quote_date,
        "spot_before": before.market.spot,
        "spot": after.market.spot,
        "contracts": len(table),
        "totals" if is_whole.all() else "partial_totals": totals,
        "std_error": float(mean_and_error(parts.sum(axis=0)[:, is_whole].sum(axis=1))[1]),
        "explained": explained_share(table),
        "vol_mismatch": markets.mismatch,
        "warnings": _warnings(before, after, table, markets),
    }
    return Result(table, summary, {"explain": after.book.beside(table)})


def _values_and_cash(before: Day, after: Day, markets: MarketsBetween) -> tuple[Floats, Floats]:
    """Before and after each part: values (6, replicates, rows), and cash since the first (6, rows).

    A row that is dealt in between is held from the step for the spot on.
    """
    dividends, then = dividends_between(before.fit, after.fit), before.book.positions
    earlier_futures = replace(after.market, vix_futures=markets.rolled_vix_futures)
    unmoved, moved, actual = (
        [trade.resolve(market, close_for_open=True) for trade in book.trades]
        for book, market in (
            (before.book, _unmoved(before, after, earlier_futures)),
            (after.book, earlier_futures),
            (after.book, after.market),
        )
    )
    positions = [then, unmoved, moved, actual, actual, actual]
    valuations = [
        Valuation(
            [p.contract for p in each], np.array([p.size for p in each]), s.local_vol, s.model
        )
        for each, s in zip(positions, markets.simulators, strict=True)
    ]
    # A step that changes nothing is not priced again.
    is_change = [True, True, *(not _is_same(*pair) for pair in pairwise(valuations[1:]))]
    first, *later = (each for each, changes in zip(valuations, is_change, strict=True) if changes)
    years = years_between(before.fit, after.fit)
    values = values_on_common_paths(first, later, years, markets.simulators[0].pricer)
    cash = [[_cash(*pair, dividends) for pair in zip(then, now, strict=True)] for now in positions]
    cash[0] = [0.0] * len(then)
    return values[np.cumsum(is_change) - 1], np.array(cash)


def _is_same(one: Valuation, other: Valuation) -> bool:
    is_same_model = one.model is other.model or (
        one.model.is_local_vol and other.model.is_local_vol
    )
    return is_same_model and one.local_vol is other.local_vol and one.contracts == other.contracts


def _unmoved(before: Day, after: Day, later: Market) -> Market:
    """The later day, had the spot stood still until then but for its dividends."""
    dividends, facts = dividends_between(before.fit, after.fit), after.market.facts
    spot, first = before.market.spot - dividends, before.market.facts.quote_date
    days = [session.day for session in facts.sessions(facts.quote_date, first)]
    spots = {**before.spots, **{day: Spot(before.market.spot) for day in days[1:]}}
    spots[facts.quote_date] = Spot(spot, dividends)
    closes = closes_until(before.market.closes, before.fit)
    still, _ = market_with_spots(after.fit, closes, spots)
    return replace(still, vix_futures=later.vix_futures)


def _cash(then: Position, now: Position, dividends: float) -> float:
    """What a row has paid in between. It is NaN if that rests on a fixing that is not known."""
    if isinstance(then.contract, Stock):
        return then.size * dividends
    if isinstance(then.contract, Settled) and not then.contract.amount:
        return 0.0  # it had ended, whatever is known of what it paid
    paid_then, paid_now = (p.size * sum(each.amount for each in p.paid) for p in (then, now))
    return paid_now - paid_then


def _statuses(before: Day, after: Day) -> list[str]:
    statuses = [contract.status for contract in after.book.contracts]
    for rows, status in (
        (before.book.not_yet_dealt, "new"),
        (after.book.not_yet_dealt, "not_yet_dealt"),
        (after.book.other_underlyings, "other_underlying"),
    ):
        for row in rows:
            statuses[row] = status
    return statuses


def _warnings(before: Day, after: Day, table: pd.DataFrame, markets: MarketsBetween) -> list[str]:
    at_the_open = [
        trade.settles_at_open and trade.product.is_on_the_spot and then.t > 0 and not now.t
        for trade, then, now in zip(
            after.book.trades, before.book.contracts, after.book.contracts, strict=True
        )
    ]
    by_row = {
        "it was dealt after the earlier run, and is taken as bought at its value in the later one. "
        "Any gain on the price that was paid is not counted": table["status"] == "new",
        "it settled at an opening price that no input holds, so that day's close stands in": (
            pd.Series(at_the_open) & (table["status"] == "expired")
        ),
        "it paid on a fixing that is not known, so its P&L is blank and in no total": (
            table["pnl"].isna() & table["value"].notna()
        ),
    }
    warnings = [*dict.fromkeys((*before.book.warnings, *after.book.warnings))]
    warnings += [
        f"For row {listed((np.flatnonzero(rows) + 1).tolist(), most=5)}, {text}."
        for text, rows in by_row.items()
        if rows.any()
    ]
    if abs(math.log(after.market.spot / before.market.spot)) > math.log(SPLIT_LIKE):
        warnings.append(
            f"The spot went from {before.market.spot:.6g} to {after.market.spot:.6g}. If that was "
            "a split, these figures are wrong: no term of a trade is adjusted for one."
        )
    if markets.mismatch > _NOTABLE_MISMATCH:
        warnings.append(
            "No surface holds one day's implied vols at the other's spot, date or carry: the best "
            f"misses them by {markets.mismatch:.1%} of the vol. pnl is unaffected, but its split "
            "into parts is only approximate."
        )
    return warnings
