"""A book's totals: on one underlying in shares and money, and across several in money alone."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lovcli.arrays import Floats
from lovcli.engine.shocks import mean_and_error
from lovcli.products.book import Book
from lovcli.risk.book.baskets import BasketRows
from lovcli.risk.book.underlying import UnderlyingRows
from lovcli.risk.book_risk import GREEKS
from lovcli.risk.universe import Universe

_THETAS = ("theta", "overnight_theta")
_ON_A_BASKETS_LINE = (*_THETAS, "correlation_risk")
_IN_MONEY = (
    *("cash_hedge_delta", "cash_delta", "market_vega", "vega"),
    *(*_THETAS, "rho", "dividend_risk", "correlation_risk"),
)


def totals_of_one(
    universe: Universe, book: Book, priced: pd.DataFrame, rows: UnderlyingRows
) -> dict[str, Any]:
    """Totals that leave rows out have another name, so that no script takes them for the book's."""
    sizes, key = np.array(book.quantities), "partial_totals" if book.other_underlyings else "totals"
    prices = {name: float(sizes @ priced[name].to_numpy()) for name in ("lv_price", "lov_price")}
    greeks, errors = _estimates(_of_underlying(rows, universe.market(book.symbols[0]).spot))
    return {key: prices | greeks | {"value": priced["value"].sum()}, "total_std_errors": errors}


def totals_of_several(
    universe: Universe,
    book: Book,
    priced: pd.DataFrame,
    names: Mapping[str, UnderlyingRows],
    baskets: Sequence[BasketRows],
) -> dict[str, Any]:
    """A name's line has all the risk to it. A basket's has value, thetas and correlation risk."""
    lines: list[tuple[str, list[int], dict[str, Floats]]] = []
    for symbol, each in names.items():
        own_sizes = each.sizes * (np.arange(len(each.sizes)) < len(each.rows))
        thetas = {
            name: each.risk.replicates(name) @ own_sizes for name in _THETAS if len(own_sizes)
        }
        lines.append(
            (symbol, each.rows, _of_underlying(each, universe.market(symbol).spot) | thetas)
        )
    for basket in baskets:
        sizes = np.array(book.quantities)[basket.rows]
        joint = {name: x @ sizes for name, x in basket.greeks.items() if name in _ON_A_BASKETS_LINE}
        lines.append((f"basket of {', '.join(basket.names)}", basket.rows, joint))
    whole = {name: [line[name] for *_, line in lines if name in line] for name in _IN_MONEY}
    greeks, errors = _estimates({name: np.sum(x, axis=0) for name, x in whole.items() if x})
    by_underlying = []
    for label, rows, replicates in lines:
        own, own_errors = _estimates(replicates)
        value = {"contracts": len(rows), "value": priced["value"][rows].sum()}
        by_underlying.append({"underlying": label} | value | own | {"std_errors": own_errors})
    return {
        "date": universe.markets.today,
        "totals": {"value": priced["value"].sum()} | greeks,
        "total_std_errors": errors,
        "by_underlying": by_underlying,
    }


def _of_underlying(rows: UnderlyingRows, spot: float) -> dict[str, Floats]:
    """By replicate. Deltas are in shares, and `cash_gamma` is the change in money for 1%."""
    if not len(rows.all_rows):
        return {}
    totals = {name: rows.risk.replicates(name) @ rows.sizes for name in GREEKS}
    return totals | {
        "cash_hedge_delta": spot * totals["hedge_delta"],
        "cash_delta": spot * totals["delta"],
        "cash_gamma": spot**2 / 100 * totals["gamma"],
    }


def _estimates(replicates: Mapping[str, Floats]) -> tuple[dict[str, float], dict[str, float]]:
    found = {name: mean_and_error(each) for name, each in replicates.items()}
    means, errors = ({name: float(x[n]) + 0.0 for name, x in found.items()} for n in (0, 1))
    return means, errors
