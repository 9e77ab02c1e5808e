"""A book's P&L by its parts: the figures, the waterfall, and a page of its own."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from lovcli.report.figures import plot
from lovcli.report.figures.book import MOST_CONTRACTS
from lovcli.report.figures.plot import Chart
from lovcli.report.formats import money
from lovcli.report.templating import render_with_charts

PARTS = ("time", "spot", "vols", "carry", "dynamics")


def explained_share(rows: pd.DataFrame) -> float | None:
    """1 − Σ|unexplained| / Σ|pnl|, so that no row's miss can cancel another's."""
    gross = rows["pnl"].abs().sum()
    return float(1 - rows["unexplained"].abs().sum() / gross) if gross else None


def waterfall(totals: Mapping[str, float]) -> Chart:
    """The parts, each starting where the last ended; then their sum, and the Greeks' forecast."""
    labels = [*map(str.capitalize, PARTS), "P&L", "Predicted"]
    heights = [totals[name] for name in (*PARTS, "pnl", "predicted")]
    bars = {
        "type": "waterfall",
        "x": labels,
        "y": plot.numbers(heights),
        "measure": ["relative"] * len(PARTS) + ["absolute"] * 2,
        "text": [money(height, like=max(map(abs, heights))) for height in heights],
        "textposition": "outside",
        "cliponaxis": False,
        "increasing": {"marker": {"color": plot.CALLS}},
        "decreasing": {"marker": {"color": plot.LOCAL_VOL}},
        "totals": {"marker": {"color": plot.MODEL}},
        "connector": {"line": {"color": plot.MARKET, "width": 1}},
    }
    x, y = plot.axis("", type="category"), plot.money_axis("P&L")
    return {"Waterfall": [plot.panel("The whole book", [bars], x, y, showlegend=False)]}


def render_explained(summary: Mapping[str, Any], table: pd.DataFrame) -> str:
    """One self-contained page, from what `lovcli explain` found."""
    totals = summary.get("totals") or summary["partial_totals"]
    return render_with_charts(
        "explain.html",
        summary=summary,
        totals=totals,
        parts=PARTS,
        largest=table[["pnl", *PARTS]].abs().max(axis=None),
        rows=table.head(MOST_CONTRACTS).to_dict("records"),
        waterfall=waterfall(totals),
    )
