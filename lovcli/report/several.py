"""The report of a book over several underlyings."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from lovcli.report.figures.book import MOST_CONTRACTS, ladder_panel, vega_panel
from lovcli.report.figures.plot import Chart
from lovcli.report.positions import relative_effect
from lovcli.report.templating import render_with_charts

BY_UNDERLYING = (
    *("contracts", "value", "hedge_delta", "cash_hedge_delta"),
    *("market_vega", "overnight_theta", "correlation_risk"),
)
"""The totals that a desk looks at first."""


def render_several(summary: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> str:
    """One self-contained page, from what `lovcli price` found."""
    risks: Chart = {symbol: [] for symbol in summary["underlyings"]}
    for symbol, own in summary["underlyings"].items():
        if own.get("vega_by_expiry"):
            risks[symbol].append(vega_panel(own["vega_by_expiry"], "Market vega by expiry"))
        if (ladder := tables.get("ladder")) is not None:
            risks[symbol].append(ladder_panel(ladder[ladder["underlying"] == symbol], "Ladder"))
    rows = tables["book"].head(MOST_CONTRACTS)
    return render_with_charts(
        "several.html",
        summary=summary,
        columns=[
            name for name in BY_UNDERLYING if any(name in x for x in summary["by_underlying"])
        ],
        largest=rows["value"].abs().max(),
        rows=rows.assign(effect=relative_effect(rows)).to_dict("records"),
        risks={symbol: panels for symbol, panels in risks.items() if panels},
    )
