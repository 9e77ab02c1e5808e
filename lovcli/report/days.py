"""The pages that span days: a book's P&L by its parts, and a backtest."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from lovcli.report.contents import RISKS
from lovcli.report.figures import plot
from lovcli.report.figures.book import MOST_CONTRACTS
from lovcli.report.figures.plot import Chart, Panel, Trace
from lovcli.report.formats import money
from lovcli.report.pages import render_with_charts

PARTS = ("time", "spot", "vols", "carry", "dynamics")

BLACK = "sticky_strike_delta"
_FEW_DAYS = 6  # over so few, Plotly would put ticks at the hours
_DELTAS = {"hedge_delta": plot.MODEL, "delta": plot.LOCAL_VOL, "model_delta": plot.PUTS}
_TENORS = {"1m": "1 month", "3m": "3 months", "1y": "1 year"}
_LEAST_SHARE_RANGE, _LEAST_STICKINESS_RANGE = 0.02, 0.5  # so that noise does not fill an axis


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
    """Return one self-contained page, from what `lovcli explain` found."""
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


def deltas_in(hedges: pd.DataFrame) -> list[str]:
    """Return the names of the deltas in the table that are compared with Black's."""
    return [name for name in _DELTAS if name in hedges]


def squared_errors(hedges: pd.DataFrame) -> pd.DataFrame:
    """Σ(change − delta·ΔS)², with a row a date and a column a delta, Black's included."""
    hedged = hedges[[BLACK, *deltas_in(hedges)]].mul(hedges["spot_change"], axis=0)
    return hedged.sub(hedges["change"], axis=0).pow(2).groupby(hedges["date"]).sum()


def render_backtest(summary: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> str:
    """Return the backtest's report, as one self-contained page."""
    days, hedges, book = tables["days"], tables["hedges"], tables.get("explain")
    charts = {"fit": _fit(days), "vols": _vols(days), "stickiness": _stickiness(days, summary)}
    charts["hedges"] = _hedge_errors(hedges) if len(hedges) else {}
    if book is not None:
        totals = summary["book"].get("totals") or summary["book"]["partial_totals"]
        charts |= {"book": _book(book), "waterfall": waterfall(totals)}
    return render_with_charts("backtest.html", summary=summary, charts=charts)


def _panel(title: str, traces: list[Trace], y: dict[str, Any]) -> Panel:
    x = plot.axis("", type="date")
    if all(len(trace["x"]) <= _FEW_DAYS for trace in traces):
        x |= {"dtick": 86_400_000}  # a day, in milliseconds
    return plot.panel(title, traces, x, y, showlegend=len(traces) > 1)


def _fit(days: pd.DataFrame) -> Chart:
    dates, span = days["date"], plot.span(days["inside"], _LEAST_SHARE_RANGE)
    inside = plot.by_date("Inside", dates, days["inside"], plot.MODEL) | {"mode": "lines+markers"}
    changes = [
        plot.by_date("Implied vol", dates, days["implied_vol_change"], plot.MODEL),
        plot.by_date("Local vol", dates, days["local_vol_change"], plot.LOCAL_VOL),
    ]
    shares = plot.percent_axis("Share of the quotes", range=[span[0], min(span[1], 1.001)])
    vols = plot.percent_axis("Vol, root mean square", rangemode="tozero")
    return {
        "Fit": [
            _panel("Inside bid and ask", [inside], shares),
            _panel("The surface's change from the day before", changes, vols),
        ]
    }


def _vols(days: pd.DataFrame) -> Chart:
    vols = [
        plot.by_date(label, days["date"], days[f"atm_vol_{name}"], colour)
        for (name, label), colour in zip(_TENORS.items(), plot.ORDERED[::2], strict=True)
        if days[f"atm_vol_{name}"].notna().any()
    ]
    spot = plot.by_date("Spot", days["date"], days["spot"], plot.INK)
    at_the_money = _panel("Implied vol at the money", vols, plot.percent_axis("Vol"))
    at_the_money.figure["layout"]["showlegend"] = True
    # A chain that ends within a month has none of these tenors.
    return {"Vols": [_panel("Spot", [spot], plot.axis("Price"))] + ([at_the_money] if vols else [])}


def _stickiness(days: pd.DataFrame, summary: Mapping[str, Any]) -> Chart:
    traces = [plot.by_date("As used that day", days["date"], days["skew_stickiness"], plot.MODEL)]
    heights, ends = [1.0, *days["skew_stickiness"]], days["date"].iloc[[0, -1]]
    best = summary.get("hedges", {}).get("best_skew_stickiness", {})
    if best.get("low") is not None:
        band = plot.band("Its 95% interval", [], [best["low"]] * 2, [best["high"]] * 2)
        traces[:0] = [edge | {"x": [*map(str, ends)]} for edge in band]
        heights += [best["low"], best["high"]]
    if (value := best.get("estimate")) is not None:
        traces.append(
            plot.by_date("Best in hindsight", ends, [value] * 2, plot.INK, dash="4px,4px")
        )
        heights.append(value)
    y = plot.axis("Skew stickiness", range=plot.span(heights, _LEAST_STICKINESS_RANGE))
    return {"Stickiness": [_panel("Black's delta takes it to be 1", traces, y)]}


def _hedge_errors(hedges: pd.DataFrame) -> Chart:
    views = {}
    for view, kinds in (("All", ["call", "put"]), ("Calls", ["call"]), ("Puts", ["put"])):
        errors = squared_errors(hedges[hedges["type"].isin(kinds)])
        if not errors[BLACK].sum():
            continue
        shares = errors.cumsum() / errors[BLACK].sum()
        traces = [plot.by_date("Black's delta", shares.index, shares[BLACK], plot.MARKET)]
        traces += [
            plot.by_date(RISKS[d][0], shares.index, shares[d], _DELTAS[d])
            for d in deltas_in(hedges)
        ]
        y = plot.percent_axis("Share of Black's total", rangemode="tozero")
        views[view] = [_panel("Squared error so far: lower is better", traces, y)]
    return views


def _book(book: pd.DataFrame) -> Chart:
    daily = book.dropna(subset="pnl").groupby("date")[["pnl", "predicted", *PARTS]].sum()
    so_far = daily.cumsum()
    colours = plot.MARKET, plot.LOCAL_VOL, plot.MODEL, plot.CALLS, plot.PUTS
    traces = [plot.by_date("P&L", so_far.index, so_far["pnl"], plot.INK, width=3)]
    traces += [
        plot.by_date(part.capitalize(), so_far.index, so_far[part], colour, width=1.3)
        for part, colour in zip(PARTS, colours, strict=True)
        if daily[part].any()
    ]
    ends = [daily["pnl"].min(), daily["pnl"].max()]
    days = [
        plot.line("Equal", ends, ends, plot.MARKET, width=1),
        plot.dots("A day", daily["predicted"], daily["pnl"], plot.MODEL),
    ]
    x, y = plot.money_axis("Predicted by the Greeks"), plot.money_axis("P&L")
    return {
        "Book": [
            _panel("P&L so far, and its parts", traces, plot.money_axis("P&L")),
            plot.panel("Each day's P&L against its forecast", days, x, y, showlegend=False),
        ]
    }
