"""What the model does that local vol does not: its sensitivity, its paths, its future smile."""

from functools import partial

import numpy as np
import pandas as pd

from lovcli.report.contents import DAYS_A_YEAR, ReportedRun, Simulation
from lovcli.report.figures import plot
from lovcli.report.figures.plot import Chart, Panel
from lovcli.report.formats import counted

_LEAST_VOL_RANGE, _LEAST_GAP_RANGE = 0.02, 0.005  # so that noise does not fill the axes
# A faint sensitivity should look faint, so its axis spans at least this much of local variance.
_LEAST_SENSITIVITY_RANGE = 0.2

_TRADING_DAYS, _MONTH = 252, 21
_RECENT_YEARS = 3  # few enough for single days to show
_LEAST_VIX_VOL_RANGE = 0.1  # so that a flat smile looks flat
_HIGHEST_STRIKE = 3.0  # times the future: further calls would squeeze the rest of the smile

_LEAST_SHARE_RANGE = 0.02  # so that noise does not fill the axis
_EPOCH_TICKS = 8  # as many labels as fit


def sensitivity(run: ReportedRun, simulation: Simulation) -> Chart:
    """x ↦ ℓ(t, X, x), a panel a date and a line a spot, all on one scale."""
    table = simulation.sensitivity
    if table is None or not table["sensitivity"].any():
        return {}
    local_variance = simulation.paths["local_vol"].median() ** 2
    least = _LEAST_SENSITIVITY_RANGE * (local_variance if run.additive else 1.0)
    y = plot.axis(
        "ℓ, in variance" if run.additive else "ℓ, as a share of local variance",
        range=plot.span(table["sensitivity"], least),
        **plot.ZERO_LINE,
    )
    return {"Sensitivity": [_sensitivity_on(rows, y) for _, rows in table.groupby("t")]}


def paths(run: ReportedRun, simulation: Simulation) -> Chart:
    """Of the sample paths, the one that ends in the middle and those that end at the extremes."""
    ranked = simulation.paths.groupby("path")["spot"].last().sort_values().index
    names = {ranked[0]: "Ends lowest", ranked[-1]: "Ends highest"}
    middle = ranked[len(ranked) // 2]
    chosen = {middle: names.pop(middle, "Ends in the middle"), **names}
    return {name: _one_path(run, simulation, int(number)) for number, name in chosen.items()}


def forward_smile(run: ReportedRun, simulation: Simulation) -> Chart:
    """The smile of forward-starting options, and how far the two models differ on it."""
    smile = simulation.forward_smile
    moneyness, gap = smile["moneyness"], smile["lov_vol"] - smile["lv_vol"]
    start, end = smile[["start", "end"]].iloc[0] * DAYS_A_YEAR
    x = plot.percent_axis(f"Strike over the forward set on day {start:.0f}")
    vols = plot.both_models(run.model, moneyness, smile["lov_vol"], smile["lv_vol"])
    vol_range = plot.span(smile[["lv_vol", "lov_vol"]], _LEAST_VOL_RANGE)
    vol_axis = plot.percent_axis("Implied vol", range=vol_range)
    errors = 2 * smile["std_error"]
    gaps = [plot.joined_dots("Difference", moneyness, gap, plot.MODEL) | plot.error_bars(errors)]
    gap_range = plot.span([0, *(gap - errors), *(gap + errors)], _LEAST_GAP_RANGE)
    gap_axis = plot.percent_axis("Difference in vol", range=gap_range, **plot.ZERO_LINE)
    return {
        "Forward smile": [
            plot.panel(f"Smile from day {start:.0f} to day {end:.0f}", vols, x, vol_axis),
            plot.panel(f"{run.model} less local vol, ± 2 standard errors", gaps, x, gap_axis),
        ]
    }


def stickiness(run: ReportedRun, simulation: Simulation) -> Chart:
    """Draw both models' skew stickiness by maturity, and any target that was fitted."""
    if (table := simulation.stickiness) is None:
        return {}
    months = 12 * table["t"]
    own = plot.joined_dots(run.model, months, table["lov_stickiness"], plot.MODEL)
    traces = [
        own | plot.error_bars(2 * table["std_error"]),
        plot.line("Local vol", months, table["lv_stickiness"], plot.LOCAL_VOL, dash="4px,4px"),
    ]
    if fitted := run.summary.get("calibrate", {}).get("skew_stickiness"):
        traces.append(plot.line("Target", months, 0 * months + fitted["target"], plot.INK, width=1))
    x = plot.axis("Months to expiry", type="log", tickvals=[1, 2, 3, 6, 12, 24, 60, 120])
    y = plot.axis("Skew stickiness", rangemode="tozero")
    return {"Stickiness": [plot.panel("By maturity, ± 2 standard errors", traces, x, y)]}


def _sensitivity_on(date: pd.DataFrame, y: dict[str, object]) -> Panel:
    curves = [curve for _, curve in date.groupby("spot")]
    traces = []
    for curve, colour in zip(curves, plot.evenly(plot.ORDERED[:-1], len(curves)), strict=True):
        spot = curve["spot"].iloc[0]
        name = f"Spot {spot:,.0f}" if spot >= 100 else f"Spot {spot:.3g}"
        traces.append(plot.line(name, curve["level"], curve["sensitivity"], colour))
    title = f"Day {date['t'].iloc[0] * DAYS_A_YEAR:.0f}"
    return plot.panel(title, traces, plot.axis("Level visited, x"), y)


def _one_path(run: ReportedRun, simulation: Simulation, number: int) -> list[Panel]:
    path = simulation.paths[simulation.paths["path"] == number]
    days = path["t"] * DAYS_A_YEAR
    spot = [plot.line("Spot", days, path["spot"], plot.INK, width=1.5)]
    vols = [
        plot.line("Local vol", days, path["local_vol"], plot.LOCAL_VOL, width=1.5),
        plot.line(run.model, days, path["vol"], plot.MODEL, width=1.5),
    ]
    vol_range = plot.span(path[["local_vol", "vol"]], _LEAST_VOL_RANGE)
    return [
        plot.panel("Spot", spot, plot.days_axis(), plot.axis("Spot")),
        plot.panel("Volatility", vols, plot.days_axis(), plot.percent_axis("Vol", range=vol_range)),
        _occupation(simulation.occupation[simulation.occupation["path"] == number]),
    ]


def _occupation(corridors: pd.DataFrame) -> Panel:
    t, spot = corridors[["t", "spot"]].iloc[0]
    traces = [
        plot.bars("This path", corridors["level"], corridors["realised"], plot.MODEL),
        plot.line(
            "Average path to this spot", corridors["level"], corridors["projected"], plot.PUTS
        ),
    ]
    return plot.panel(
        f"Occupation on day {t * DAYS_A_YEAR:.0f}",
        traces,
        plot.axis("Level"),
        plot.percent_axis("Share of weighted time"),
        shapes=[plot.upright(spot)],
    )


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
    title, points = f"Basis: the market's less {run.model}'s", plot.axis("Points", **plot.ZERO_LINE)
    levels = plot.panel("Futures", futures, plot.days_axis(), plot.axis("VIX"))
    return {"Futures": [levels, plot.panel(title, basis, plot.days_axis(), points)]}


def vix_smiles(run: ReportedRun) -> Chart:
    """Draw the vols of the VIX options that are out of the money against their own future."""
    if run.vix is None:
        return {}
    vix = run.vix.sort_values("strike")
    moneyness = vix["strike"] / vix["future"]
    shown = vix[((vix["type"] == "call") == (moneyness >= 1)) & (moneyness <= _HIGHEST_STRIKE)]
    panels = [_smile(run, quotes) for _, quotes in shown.groupby("t")]
    return {"Smiles": panels} if panels else {}


def vix_tables(run: ReportedRun) -> Chart:
    """Draw each VIX expiry's factor on variance as a line, nearest first."""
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
    """Draw how far each VIX future moves when the spot rises 1%."""
    if run.vix is None or run.vix["future_slope"].isna().all():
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
    lines = (
        ("Realised over a month", table, "realised", plot.MARKET),
        ("Model, fitted", table[~table["held_out"]], "model_vol", plot.MODEL),
        ("Model, held out", table[table["held_out"]], "model_vol", plot.CALLS),
    )
    traces = [
        plot.by_date(name, rows["date"], rows[column], colour, width=1)
        for name, rows, column, colour in lines
        if len(rows)
    ]
    y = plot.percent_axis("Vol", rangemode="tozero")
    return plot.panel("The next day's vol, from the closes so far", traces, plot.axis("Date"), y)


def _smile(run: ReportedRun, quotes: pd.DataFrame) -> Panel:
    first, (traces, y) = quotes.iloc[0], plot.smiles(run.model, quotes, _LEAST_VIX_VOL_RANGE)
    title = f"{first['expiry']} ({counted(round(first['t'] * DAYS_A_YEAR), 'day')})"
    title += "" if quotes["fitted"].any() else ", not fitted"
    return plot.panel(title, traces, plot.axis("Strike"), y, shapes=[plot.upright(first["future"])])


def training(run: ReportedRun) -> Chart:
    """The paper's loss can stand still while the fit improves, so two better guides go with it."""
    history = run.training
    if history is None or history.empty:
        return {}
    epochs = history["epoch"]
    x = plot.axis("Epochs done", dtick=-(-len(epochs) // _EPOCH_TICKS))
    inside = [plot.joined_dots("Inside", epochs, history["inside"], plot.MODEL)]
    objective = [plot.joined_dots("Objective", epochs, history["objective"], plot.MODEL)]
    loss = [
        plot.joined_dots("Loss", epochs, history["loss"], plot.MODEL),
        plot.line("Target α", epochs, history["threshold"], plot.MARKET, dash="dash"),
    ]
    low, high = plot.span(history["inside"], _LEAST_SHARE_RANGE)
    share_axis = plot.percent_axis("Inside", range=[low, min(high, 1 + 0.06 * (1 - low))])
    from_zero = partial(plot.axis, rangemode="tozero")
    panels = [
        plot.panel("Training quotes inside bid and ask", inside, x, share_axis),
        plot.panel("The objective that is minimised", objective, x, from_zero("Objective")),
        plot.panel("Vega-weighted loss", loss, x, from_zero("Loss")),
    ]
    # The paper's loss is of listed quotes alone.
    return {"Training": panels if history["loss"].notna().any() else panels[:-1]}
