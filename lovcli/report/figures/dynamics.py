"""What the model does that local vol does not: its sensitivity, its paths, its future smile."""

import pandas as pd

from lovcli.report.contents import DAYS_A_YEAR, ReportedRun, Simulation
from lovcli.report.figures import plot
from lovcli.report.figures.plot import Chart, Panel

_LEAST_VOL_RANGE, _LEAST_GAP_RANGE = 0.02, 0.005  # so that noise does not fill the axes
# A faint sensitivity should look faint, so its axis spans at least this much of local variance.
_LEAST_SENSITIVITY_RANGE = 0.2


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
