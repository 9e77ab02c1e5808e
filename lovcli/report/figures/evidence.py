"""What the dynamics were learned from: the price history, and VIX futures and options."""

import numpy as np
import pandas as pd

from lovcli.report.contents import DAYS_A_YEAR, ReportedRun
from lovcli.report.figures import plot
from lovcli.report.figures.plot import Chart, Panel, Trace
from lovcli.report.formats import counted

_TRADING_DAYS, _MONTH = 252, 21
_RECENT_YEARS = 3  # few enough for single days to show
_LEAST_VOL_RANGE = 0.1  # so that a flat smile looks flat
_HIGHEST_STRIKE = 3.0  # times the future: further calls would squeeze the rest of the smile


def history(run: ReportedRun) -> Chart:
    """The model's forecast beside the vol that followed."""
    if run.history is None:
        return {}
    squares = np.square(np.log(run.history["close"]).diff())
    table = run.history.assign(realised=(_TRADING_DAYS * squares.rolling(_MONTH).mean()) ** 0.5)
    views = {
        "All": table,
        f"The last {_RECENT_YEARS} years": table.tail(_RECENT_YEARS * _TRADING_DAYS),
    }
    return {
        name: [_vol_through(rows)]
        for name, rows in views.items()
        if name == "All" or len(rows) < len(table)
    }


def vix_futures(run: ReportedRun) -> Chart:
    """The market's curve, both models' before their basis, and that basis."""
    if run.vix is None:
        return {}
    curve = run.vix.groupby("t", as_index=False).first()
    days = curve["t"] * DAYS_A_YEAR
    futures = [
        plot.dots("Market, from put-call parity", days, curve["future"], plot.INK, size=7),
        *plot.both_models(run.model, days, curve["model_future"], curve["lv_future"]),
    ]
    basis = [plot.bars("Basis", days, curve["basis"], plot.MODEL)]
    return {
        "Futures": [
            plot.panel("Futures", futures, plot.days_axis(), plot.axis("VIX")),
            plot.panel(
                f"Basis: the market's less {run.model}'s",
                basis,
                plot.days_axis(),
                plot.axis("Points", **plot.ZERO_LINE),
            ),
        ]
    }


def vix_smiles(run: ReportedRun) -> Chart:
    """Out of the money, each vol against its own future."""
    if run.vix is None:
        return {}
    vix = run.vix.sort_values("strike")
    moneyness = vix["strike"] / vix["future"]
    shown = vix[((vix["type"] == "call") == (moneyness >= 1)) & (moneyness <= _HIGHEST_STRIKE)]
    panels = [_smile(run, quotes) for _, quotes in shown.groupby("t")]
    return {"Smiles": panels} if panels else {}


def vix_tables(run: ReportedRun) -> Chart:
    """A line an expiry, nearest first."""
    if run.vix_tables is None:
        return {}
    tables = [table for _, table in run.vix_tables.groupby("t")]
    traces = [
        plot.line(str(table["expiry"].iloc[0]), table["normal_score"], table["factor"], colour)
        for table, colour in zip(tables, plot.ordered_colours(len(tables)), strict=True)
    ]
    x = plot.axis("VIX at the expiry, in standard deviations")
    y = plot.axis(
        "Factor", type="log", tickvals=[0.01, 0.1, 0.25, 0.5, 0.8, 1, 1.25, 2, 4, 10, 100]
    )
    return {"Tables": [plot.panel("The factor on variance", traces, x, y)]}


def vix_slopes(run: ReportedRun) -> Chart:
    """Runs of formats 2 and 3 did not record them."""
    if run.vix is None or "future_slope" not in run.vix:
        return {}
    curve = run.vix.groupby("t", as_index=False).first()
    slopes = plot.joined_dots(
        run.model, curve["t"] * DAYS_A_YEAR, curve["future_slope"], plot.MODEL
    )
    traces = [slopes | plot.error_bars(2 * curve["future_slope_std_error"])]
    y = plot.axis("Points", rangemode="tozero", **plot.ZERO_LINE)
    title = "Move for a 1% rise of the spot, ± 2 standard errors"
    return {"Slopes": [plot.panel(title, traces, plot.days_axis(), y)]}


def _vol_through(table: pd.DataFrame) -> Panel:
    def line(name: str, rows: pd.DataFrame, column: str, colour: str) -> Trace:
        trace = plot.line(name, [], rows[column], colour, width=1)
        return trace | {"x": rows["date"].tolist()}

    held_out = table["held_out"]
    traces = [
        line("Realised over a month", table, "realised", plot.MARKET),
        line("Model, fitted", table[~held_out], "model_vol", plot.MODEL),
        line("Model, held out", table[held_out], "model_vol", plot.CALLS),
    ]
    traces = [trace for trace in traces if trace["x"]]
    y = plot.percent_axis("Vol", rangemode="tozero")
    return plot.panel("The next day's vol, from the closes so far", traces, plot.axis("Date"), y)


def _smile(run: ReportedRun, quotes: pd.DataFrame) -> Panel:
    strikes, first = quotes["strike"], quotes.iloc[0]
    traces = [
        plot.dots("Bid", strikes, quotes["bid_vol"], plot.MARKET, symbol="triangle-up"),
        plot.dots("Ask", strikes, quotes["ask_vol"], plot.INK, symbol="triangle-down"),
        *plot.both_models(run.model, strikes, quotes["lov_vol"], quotes["lv_vol"]),
    ]
    vols = quotes[["bid_vol", "ask_vol", "lv_vol", "lov_vol"]]
    y = plot.percent_axis("Implied vol", range=plot.span(vols, _LEAST_VOL_RANGE))
    title = f"{first['expiry']} ({counted(round(first['t'] * DAYS_A_YEAR), 'day')})"
    title += "" if quotes["fitted"].any() else ", not fitted"
    return plot.panel(title, traces, plot.axis("Strike"), y, shapes=[plot.upright(first["future"])])
