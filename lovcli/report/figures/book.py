"""The user's own contracts: what the choice of model does to them, and their risk."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lovcli.report.contents import ReportedRun, relative_effect
from lovcli.report.figures import plot
from lovcli.report.figures.plot import Chart, Panel

MOST_CONTRACTS = 1000  # more could not be told apart on a page
_LEAST_RANGE = 0.01  # of the price, so that noise does not fill the axis
_MOST_NOTES, _NOTES_A_VIEW = 60, 6
_ROW_TICKS = 20  # as many labels as fit


def book(run: ReportedRun) -> Chart:
    """Each price relative to local vol's, within the range found for it, if any."""
    if run.book is None:
        return {}
    prices = run.book.prices.head(MOST_CONTRACTS)
    rows, effect = np.arange(len(prices)) + 1, relative_effect(prices)
    errors = 2 * prices["std_error"] / prices["lv_price"].abs()
    traces = [plot.dots(run.model, rows, effect, plot.MODEL, size=7) | plot.error_bars(errors)]
    heights = [0, *(effect - errors), *(effect + errors)]
    if run.book.has_bounds:
        low, high = (relative_effect(prices.assign(lov_price=prices[x])) for x in ("low", "high"))
        ranges = plot.bars("Range found", rows, high - low, plot.SPREAD)
        traces.insert(0, ranges | {"base": plot.numbers(low), "width": 0.5, "hoverinfo": "skip"})
        heights += [*low, *high]
    elif not effect.abs().max() > 0:
        return {}
    x = plot.axis("Row of the book", dtick=-(-len(rows) // _ROW_TICKS))
    y = plot.percent_axis(
        "Effect on the price", range=plot.span(heights, _LEAST_RANGE), **plot.ZERO_LINE
    )
    return {"Book": [plot.panel(f"{run.model} against local vol", traces, x, y)]}


def repayments(run: ReportedRun) -> Chart:
    return repayment_chart(run.repayments)


def repayment_chart(table: pd.DataFrame | None) -> Chart:
    """What each note repays against its final level."""
    if table is None:
        return {}
    panels = []
    for row, of_note in list(table.groupby("row"))[:_MOST_NOTES]:
        traces = []
        for is_knocked_in, corners in of_note.groupby("knocked_in"):
            name, style = ("Knocked in", "dash") if is_knocked_in else ("Not knocked in", "solid")
            colour = plot.MARKET if is_knocked_in else plot.MODEL
            traces.append(
                plot.line(name, corners["final_level"], corners["repayment"], colour, dash=style)
            )
        x, y = plot.percent_axis("Final level"), plot.percent_axis("Repayment", rangemode="tozero")
        has_knock = bool(of_note["knocked_in"].any())
        panels.append(plot.panel(f"Row {row}", traces, x, y, showlegend=has_knock))
    starts = range(0, len(panels), _NOTES_A_VIEW)
    return {f"From {panels[n].title.lower()}": panels[n : n + _NOTES_A_VIEW] for n in starts}


def vega_by_expiry(run: ReportedRun) -> Chart:
    """The whole book's market vega, by the listed expiry that would hedge it."""
    if run.book is None or not (rows := run.summary["book"].get("vega_by_expiry")):
        return {}
    return {"Vega": [vega_panel(rows, "The whole book")]}


def vega_panel(rows: Sequence[Mapping[str, Any]], title: str) -> Panel:
    table = pd.DataFrame(rows)
    bars = plot.bars("Market vega", table.index, table["market_vega"], plot.MODEL)
    bars |= {"x": [*map(str, table["expiry"])]} | plot.error_bars(2 * table["std_error"])
    x = plot.axis("Listed expiry", type="category", automargin=True)
    y = plot.money_axis("P&L for one vol point")
    return plot.panel(title, [bars], x, y, showlegend=False)


def vega_by_strike(run: ReportedRun) -> Chart:
    if run.vega_by_strike is None:
        return {}
    return {"Vega": [vega_map(run.vega_by_strike, "P&L for one vol point")]}


def vega_map(table: pd.DataFrame, title: str) -> Panel:
    """A heat map by expiry and strike, up to the last expiry that has any vega."""
    vegas = table.pivot(index="moneyness", columns="expiry", values="market_vega")
    has_vega = vegas.abs().sum().to_numpy() > 0
    vegas = vegas.iloc[:, : len(has_vega) - has_vega[::-1].argmax()]
    trace = {
        "type": "heatmap",
        "x": [*map(str, vegas.columns)],
        "y": [f"{share:.0%}" for share in vegas.index],
        "z": plot.numbers(vegas),
        "zmid": 0,
        "colorscale": [[0, plot.OUTSIDE], [0.5, "#f4f4f4"], [1, plot.MODEL]],
        "colorbar": {
            "thickness": 12,
            "outlinewidth": 0,
            "exponentformat": "none",
            "separatethousands": True,
        },
        "hoverongaps": False,
        "hovertemplate": "%{x}, strike %{y}: %{z:,.2f}<extra></extra>",
    }
    categories = {"type": "category", "automargin": True, "showgrid": False, "ticks": ""}
    x, y = (plot.axis(name, **categories) for name in ("Listed expiry", "Strike over the spot"))
    return plot.panel(title, [trace], x, y)


def ladder(run: ReportedRun) -> Chart:
    """The whole book's change in value against the spot, with a line for each move of the vol."""
    if run.ladder is None:
        return {}
    return {"Ladder": [ladder_panel(run.ladder, "The whole book")]}


def ladder_panel(table: pd.DataFrame, title: str) -> Panel:
    by_vol = dict(list(table.groupby("vol_move")))
    shown = plot.evenly(list(by_vol.values()), len(plot.ORDERED) - 1)
    traces = [
        plot.joined_dots(
            f"Vol {100 * points['vol_move'].iloc[0]:+g}", points["spot_move"], points["pnl"], colour
        )
        | plot.error_bars(2 * points["std_error"])
        for points, colour in zip(shown, plot.evenly(plot.ORDERED[:-1], len(shown)), strict=True)
    ]
    x, y = plot.percent_axis("Move of the spot"), plot.money_axis("P&L")
    return plot.panel(title, traces, x, y, showlegend=True)
