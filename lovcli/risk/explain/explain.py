"""A book's change in value between two runs, by repricing it as one input after another moves.

| part | what takes its later value | what is held |
| --- | --- | --- |
| time | the date; the spot drops by any cash dividend | implied vols by strike and expiry |
| spot | the spot, and the fixings in between | the same |
| vols | the implied vols, and VIX futures | the curves and the dividends to come |
| carry | the rates, the yield and the dividends | the later implied vols |
| dynamics | the model, its memory, and any correlations | the later market |

The parts are differences on common paths. The values at the two ends are each day's own marks,
whose change has more noise. That residual is shared among the parts by their sizes.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lovcli.arrays import Floats
from lovcli.calibration.results import Result
from lovcli.engine.shocks import mean_and_error
from lovcli.progress import INPUT_WARNINGS
from lovcli.readers.tables.headers import listed
from lovcli.report.days import PARTS, explained_share
from lovcli.risk.explain.day import Day
from lovcli.risk.explain.markets import MarketsBetween
from lovcli.risk.explain.positions import PositionsBetween, cash_received
from lovcli.risk.explain.steps import reprice
from lovcli.risk.exposure import estimate
from lovcli.risk.scenarios.steps import Step

# The root mean square of relative errors in vol, beyond which a market in between is warned of: a
# fifth of a point at a vol of 20%. A usual day leaves a tenth of that or less.
_NOTABLE_MISMATCH = 0.01


def explain_change(before: Day, after: Day) -> Result[pd.DataFrame]:
    """Each row's P&L and its parts, in money. The table `explain` has them beside its terms."""
    book = after.book
    markets = {symbol: MarketsBetween(before, after, symbol) for symbol in book.symbols}
    positions = PositionsBetween(before, after, markets)
    repriced, cash_by_group, groups = [], [], {}
    for names, rows in (book.rows_by_symbol | book.rows_by_basket).items():
        between = {name: markets[name] for name in ([names] if isinstance(names, str) else names)}
        steps, received = _steps(before, after, positions, between, rows)
        repriced.append(reprice(steps, between))
        cash_by_group.append(received)
        groups[names if isinstance(names, str) else f"basket of {', '.join(names)}"] = rows
    order = np.argsort(np.hstack([*groups.values()]))
    values, marks, noise, other_error, by_greeks, cash = (
        np.concatenate(x, -1)[..., order] for x in (*zip(*repriced, strict=True), cash_by_group)
    )
    is_new = np.isin(np.arange(cash.shape[1]), list(before.book.not_yet_dealt))
    (value_before, value), noise, other_error = marks, noise * ~is_new, other_error * ~is_new
    pnl = (value + cash[-1] - value_before) * ~is_new
    parts = np.diff(values + cash, axis=0) * ~is_new
    residual = pnl - parts.sum(axis=0)
    shares = np.abs(parts)
    shares[0, ~shares.any(axis=0)] = 1.0
    parts += residual * shares / shares.sum(axis=0)
    predicted = parts[0] + by_greeks
    table = pd.DataFrame(
        {
            "value_before": value_before,
            "value": value,
            "cash": np.where(is_new, -value, cash[-1]),
            "pnl": pnl,
            **dict(zip(PARTS, parts, strict=True)),
            "predicted": predicted,
            "unexplained": pnl - predicted,
            "std_error": np.hypot(mean_and_error(noise)[1], other_error) + 0 * pnl,
            "residual": residual,
        }
    )
    table = table + 0.0  # never minus zero
    table.loc[list(after.book.other_underlyings)] = np.nan
    table["status"] = _statuses(before, after)
    is_whole = table["pnl"].notna()
    totals = table[is_whole].drop(columns=["status", "std_error"]).sum().to_dict()
    of_inputs = [*dict.fromkeys((*before.book.warnings, *after.book.warnings))]
    summary: dict[str, Any] = {
        "symbol": listed(book.symbols, most=10),
        "since": before.markets.today,
        "date": after.markets.today,
        "contracts": len(table),
        "totals" if is_whole.all() else "partial_totals": totals,
        "std_error": math.hypot(
            estimate(noise[:, is_whole].sum(axis=1))[1], *other_error[is_whole]
        ),
        "explained": explained_share(table),
        "vol_mismatch": max(each.mismatch for each in markets.values()),
        "warnings": [*of_inputs, *_warnings(before, after, table, markets)],
        INPUT_WARNINGS: of_inputs,
    }
    if after.is_several:
        money = table.drop(columns=["status", "std_error"])
        summary["by_underlying"] = [
            {"underlying": label, **money.iloc[rows].dropna().sum()}
            for label, rows in groups.items()
        ]
    else:
        [symbol] = book.symbols
        summary |= {"spot_before": before.market(symbol).spot, "spot": after.market(symbol).spot}
    if correlations := after.correlations():
        summary |= {"correlations_before": before.correlations(), "correlations": correlations}
    # The residual comes after `terms`, where it displaces no other column.
    shown = table.drop(columns="residual").assign(terms="", residual=table["residual"])
    return Result(table, summary, {"explain": after.book.beside(shown)})


def _steps(
    before: Day,
    after: Day,
    positions: PositionsBetween,
    between: Mapping[str, MarketsBetween],
    rows: Sequence[int],
) -> tuple[list[Step], Floats]:
    """Some rows on the same names at each step, and the cash that they have had: (steps, rows)."""
    (held, underlyings), steps = positions.at_each_step(rows), []
    for n, standing in enumerate(zip(held, underlyings, strict=True)):
        simulators = {name: markets.simulators[n] for name, markets in between.items()}
        correlation = (after if n == len(held) - 1 else before).correlation(tuple(between))
        steps.append(Step.of(rows, *standing, simulators, correlation))
    return steps, cash_received(held)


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


def _warnings(
    before: Day, after: Day, table: pd.DataFrame, markets: Mapping[str, MarketsBetween]
) -> list[str]:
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
    warnings = [
        f"For row {listed((np.flatnonzero(rows) + 1).tolist(), most=5)}, {text}."
        for text, rows in by_row.items()
        if rows.any()
    ]
    for symbol, between in markets.items():
        if between.mismatch > _NOTABLE_MISMATCH:
            warnings.append(
                f"No surface of {symbol} holds one day's implied vols at the other's spot, date or "
                f"carry: the best misses them by {between.mismatch:.1%} of the vol. pnl is "
                "unaffected, but its split into parts is only approximate."
            )
    return warnings
