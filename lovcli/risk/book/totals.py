"""A book's Greeks by row, and its totals: on one underlying in shares and money, else in money."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lovcli.arrays import Floats
from lovcli.engine.shocks import N_REPLICATES
from lovcli.products.book import Book
from lovcli.risk.exposure import GREEKS, Exposure, estimate
from lovcli.risk.greeks import CORRELATION_RISK, Replicates

# A basket's gamma would need the terms between names, and `model_delta` a first move of them all.
_NOT_SUMMED = ("gamma", "sticky_strike_gamma", "model_delta")
_THETAS = ("theta", "overnight_theta")
_IN_MONEY = (
    *("cash_hedge_delta", "cash_delta", "market_vega", "vega"),
    *(*_THETAS, "rho", "dividend_risk", CORRELATION_RISK),
)


def greeks_by_row(book: Book, risks: Mapping[str, Exposure]) -> Replicates:
    """Each row's Greeks, summed over its names: (replicates, rows).

    A basket's delta is to its level, with every name moving in proportion.
    """
    names = (*GREEKS, CORRELATION_RISK) if book.rows_by_basket else GREEKS
    greeks = {name: np.zeros((N_REPLICATES, len(book.contracts))) for name in names if risks}
    for symbol, risk in risks.items():
        per_level = np.zeros(len(book.contracts))
        for trades in (priced.trades for priced in risk.priced):
            per_level[trades.rows] = trades.pricers[symbol].grid.spot / trades.levels
        for name in greeks.keys() & risk.greeks.keys():
            scale = per_level[risk.rows] if name.endswith("delta") else 1.0
            greeks[name][:, risk.rows] += scale * risk.greeks[name]
    for name in greeks.keys() & _NOT_SUMMED:
        greeks[name][:, [row for rows in book.rows_by_basket.values() for row in rows]] = np.nan
    return greeks


def totals_of_one(book: Book, priced: pd.DataFrame, risk: Exposure | None) -> dict[str, Any]:
    """Totals that leave rows out have another name, so that no script takes them for the book's."""
    sizes, key = np.array(book.quantities), "partial_totals" if book.other_underlyings else "totals"
    prices = {name: float(sizes @ priced[name].to_numpy()) for name in ("lv_price", "lov_price")}
    greeks, errors = _estimates(_of_underlying(risk, sizes) if risk else {})
    return {
        key: prices | greeks | {"value": priced["value"].sum()},
        "total_std_errors": errors | _error_of_value(book, priced),
    }


def totals_of_several(
    book: Book, priced: pd.DataFrame, risks: Mapping[str, Exposure], by_row: Replicates
) -> dict[str, Any]:
    """A name's line has all the risk to it. A basket's has value, thetas and correlation risk."""
    sizes = np.array(book.quantities)

    def of_rows(rows: list[int], *names: str) -> Replicates:
        return {name: by_row[name][:, rows] @ sizes[rows] for name in names if name in by_row}

    lines: list[tuple[str, list[int], Replicates]] = []
    for symbol in book.symbols:
        rows = book.rows_by_symbol.get(symbol, [])
        to_name = _of_underlying(risks[symbol], sizes) if risks else {}
        lines.append((symbol, rows, to_name | of_rows(rows, *_THETAS)))
    for names, rows in book.rows_by_basket.items():
        label = f"basket of {', '.join(names)}"
        lines.append((label, rows, of_rows(rows, *_THETAS, CORRELATION_RISK)))
    whole = {name: [line[name] for *_, line in lines if name in line] for name in _IN_MONEY}
    greeks, errors = _estimates({name: np.sum(x, axis=0) for name, x in whole.items() if x})
    by_underlying = []
    for label, rows, replicates in lines:
        means, std_errors = _estimates(replicates)
        value = {"contracts": len(rows), "value": priced["value"][rows].sum()}
        by_underlying.append({"underlying": label} | value | means | {"std_errors": std_errors})
    return {
        "totals": {"value": priced["value"].sum()} | greeks,
        "total_std_errors": errors | _error_of_value(book, priced),
        "by_underlying": by_underlying,
    }


def _error_of_value(book: Book, priced: pd.DataFrame) -> dict[str, float]:
    """Rows share their paths, so the sum of their errors is a bound on the error of their sum."""
    return {"value": float((priced["std_error"] * np.abs(book.quantities)).sum())}


def _of_underlying(risk: Exposure, sizes: Floats) -> Replicates:
    """Totals by replicate. Deltas are in shares, and `cash_gamma` is the change in money for 1%."""
    spot = risk.priced[0].trades.pricers[risk.symbol].grid.spot
    totals = {name: risk.greeks[name] @ sizes[risk.rows] for name in GREEKS}
    return totals | {
        "cash_hedge_delta": spot * totals["hedge_delta"],
        "cash_delta": spot * totals["delta"],
        "cash_gamma": spot**2 / 100 * totals["gamma"],
    }


def _estimates(replicates: Replicates) -> tuple[dict[str, float], dict[str, float]]:
    pairs = {name: estimate(figure) for name, figure in replicates.items()}
    return {name: x[0] for name, x in pairs.items()}, {name: x[1] for name, x in pairs.items()}
