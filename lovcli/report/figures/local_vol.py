"""The local-volatility model: its surface, carry, long end and exercise boundary."""

import numpy as np
import pandas as pd

from lovcli.report.contents import DAYS_A_YEAR, Expiry, ReportedRun
from lovcli.report.figures import plot
from lovcli.report.figures.plot import Chart, Panel

_MAP_TIMES, _MAP_SPOTS = 80, 100  # smooth to the eye, and small on the page
_LEAST_VOL_RANGE, _LEAST_RATE_RANGE = 0.04, 0.01  # so that a flat curve looks flat
_COLOURED_SHARE = 0.98  # of the map sets the colours, so that a steep wing does not take them all
_LONG_YEARS, _LONG_POINTS = 5.0, 60  # the life of a long note
_DAYS_SHOWN = 125  # few enough for each weekend to show


def surface(run: ReportedRun) -> Chart:
    """Only where the spot is likely to go: no quote says anything of the far wings."""
    grid = _quoted(run, run.surface).pivot(index="t", columns="spot", values="vol_on_clock")
    reach = run.smiles.groupby("t")["strike"].agg(["min", "max"])
    return {"Surface": [_map(grid, reach), _slices(run, grid, reach)]}


def clock(run: ReportedRun) -> Chart:
    """At-the-money vol to every close, between the listed expiries too, and each day's move."""
    curve = _quoted(run, run.curve)
    t, elapsed = curve["t"].to_numpy(), curve["variance_time"].to_numpy()
    smiles = [smile.dropna() for _, smile in run.smiles.groupby("t")]
    listed = np.array([smile["t"].iloc[0] for smile in smiles if len(smile)])
    vols = np.array(
        [np.interp(1.0, s["strike"] / s["forward"], s["implied_vol"]) for s in smiles if len(s)]
    )
    readings = np.interp(np.append(0.0, listed), t, elapsed)
    variance = np.interp(elapsed, readings, np.append(0.0, vols**2 * listed))
    days, by_day = t[1:] * DAYS_A_YEAR, np.sqrt(variance[1:] / t[1:])
    term = [
        plot.line("Any day", days, by_day, plot.MODEL),
        plot.dots("Expiries", listed * DAYS_A_YEAR, vols, plot.INK, size=6),
    ]
    # Counted back from the last expiry, so that days run from close to close.
    closes = np.append(0.0, np.arange(days[-1], 1e-6, -1.0)[::-1])[: _DAYS_SHOWN + 1]
    moves = np.sqrt(np.diff(np.interp(closes, t * DAYS_A_YEAR, variance)).clip(min=0))
    by_log_days = plot.days_axis(
        type="log", tickformat="d", tickvals=[1, 3, 7, 14, 30, 90, 180, 365, 730, 1825]
    )
    vol_axis = plot.percent_axis("Implied vol", range=plot.span(by_day, _LEAST_VOL_RANGE))
    return {
        "Time": [
            plot.panel("At-the-money vol by expiry", term, by_log_days, vol_axis),
            plot.panel(
                "Standard deviation of each day's move",
                [plot.bars("Move", closes[1:], moves, plot.MODEL)],
                plot.days_axis(),
                plot.percent_axis("Move"),
            ),
        ]
    }


def carry(run: ReportedRun) -> Chart:
    """The forward, and the rate and yield behind it."""
    curve = _quoted(run, run.curve)
    later = curve[curve["t"] > 0]
    rate = -np.log(later["discount"]) / later["t"]
    payout = rate - np.log(later["forward"] / run.spot) / later["t"]
    expiry_days = [expiry.t * DAYS_A_YEAR for expiry in run.expiries]
    forwards = [
        plot.line("Forward", curve["t"] * DAYS_A_YEAR, curve["forward"], plot.MODEL),
        plot.dots("Expiries", expiry_days, [e.forward for e in run.expiries], plot.INK, size=6),
    ]
    rates = [
        plot.line("Rate", later["t"] * DAYS_A_YEAR, rate, plot.MODEL),
        plot.line("Dividends and borrow", later["t"] * DAYS_A_YEAR, payout, plot.CALLS),
    ]
    rate_axis = plot.percent_axis("Rate a year", range=plot.span([rate, payout], _LEAST_RATE_RANGE))
    return {
        "Carry": [
            plot.panel("Forward", forwards, plot.days_axis(), plot.axis("Price")),
            plot.panel(
                "Zero rate and yield, compounded continuously", rates, plot.days_axis(), rate_axis
            ),
        ]
    }


def long_end(run: ReportedRun) -> Chart:
    """The fit in a solid line, and in a dashed one what is assumed after its last expiry."""
    last = run.expiries[-1].t
    later = np.geomspace(last, max(_LONG_YEARS, 2 * last), _LONG_POINTS)
    t = np.union1d([expiry.t for expiry in run.expiries], later)
    forward, vols, skews = run.long_end.at_the_money(t)
    vol_axis = plot.percent_axis("Implied vol", range=plot.span(vols, _LEAST_VOL_RANGE))
    skew_axis = plot.percent_axis("Vol for 10% of strike", rangemode="tozero")
    years = plot.axis(
        "Years from now", type="log", tickvals=[0.01, 0.03, 0.1, 0.25, 0.5, 1, 2, 5, 10]
    )

    def panel(title: str, values: np.ndarray, y: dict[str, object]) -> Panel:
        traces = [
            plot.joined_dots("Fitted", t[t <= last], values[t <= last], plot.MODEL),
            plot.line("Assumed", t[t >= last], values[t >= last], plot.LOCAL_VOL, dash="4px,4px"),
        ]
        return plot.panel(title, traces, years, y, shapes=[plot.upright(last)])

    return {
        "Long end": [
            panel("At-the-money vol", vols, vol_axis),
            panel("Skew at the money", skews / 10, skew_axis),
            panel("Forward", forward, plot.axis("Price")),
        ]
    }


def boundary(run: ReportedRun) -> Chart:
    """A panel for puts and one for calls, if any are exercised early."""
    panels = [_boundary_of(str(kind), rows) for kind, rows in run.boundary.groupby("type")]
    return {"Boundary": panels[::-1]} if panels else {}


def _quoted(run: ReportedRun, table: pd.DataFrame) -> pd.DataFrame:
    """Return the rows up to the last expiry. A time in prices.csv is rounded."""
    return table[table["t"] <= run.expiries[-1].t + 1e-7]


def _map(grid: pd.DataFrame, reach: pd.DataFrame) -> Panel:
    near = grid.loc[:, reach["min"].min() : reach["max"].max()]
    near = near.iloc[
        plot.evenly(range(near.shape[0]), _MAP_TIMES), plot.evenly(range(near.shape[1]), _MAP_SPOTS)
    ]
    times, spots = near.index.to_numpy(), near.columns.to_numpy()
    low, high = (np.interp(times, reach.index, reach[end])[:, None] for end in ("min", "max"))
    vols = np.where((low <= spots) & (spots <= high), near, np.nan)
    # A few cells in the wings would otherwise take most of the colours.
    lowest, highest = plot.span(np.nanquantile(vols, [0, _COLOURED_SHARE]), _LEAST_VOL_RANGE)
    trace = {
        "type": "heatmap",
        "x": plot.numbers(times * DAYS_A_YEAR),
        "y": plot.numbers(spots),
        "z": plot.numbers(vols.T, decimals=4),
        "zmin": lowest,
        "zmax": highest,
        "colorscale": "Viridis",
        "colorbar": {"tickformat": ".0%", "thickness": 12, "outlinewidth": 0},
        "hoverongaps": False,
        "hovertemplate": "day %{x:.0f}, spot %{y:,.2f}: %{z:.1%}<extra></extra>",
    }
    x = plot.days_axis(range=[0, times[-1] * DAYS_A_YEAR], ticks="")
    return plot.panel("Local vol by time and spot", [trace], x, plot.axis("Spot", ticks=""))


def _slices(run: ReportedRun, grid: pd.DataFrame, reach: pd.DataFrame) -> Panel:
    starts = [0.0] + [expiry.t for expiry in run.expiries[:-1]]
    periods = plot.evenly(list(zip(starts, run.expiries, strict=True)), len(plot.ORDERED))
    colours = plot.evenly(plot.ORDERED, len(periods))
    traces, shown = [], []
    for (start, expiry), colour in zip(periods, colours, strict=True):
        vols = _slice_between(start, expiry, grid, reach)
        traces.append(plot.line(_in_days(expiry.t), vols.index, vols, colour))
        shown += vols.tolist()
    y = plot.percent_axis("Local vol", range=plot.span(shown, _LEAST_VOL_RANGE))
    title = "Local vol on the way to each expiry"
    return plot.panel(title, traces, plot.axis("Spot"), y, shapes=[plot.upright(run.spot)])


def _slice_between(
    start: float, expiry: Expiry, grid: pd.DataFrame, reach: pd.DataFrame
) -> "pd.Series[float]":
    """Half-way through the period, since at an expiry the surface blends into the next slice."""
    row = int(np.abs(grid.index.to_numpy() - (start + expiry.t) / 2).argmin())
    low, high = (np.interp(expiry.t, reach.index, reach[end]) for end in ("min", "max"))
    vols: pd.Series[float] = grid.loc[:, low:high].iloc[row]
    return vols


def _boundary_of(kind: str, rows: pd.DataFrame) -> Panel:
    options = [option for _, option in rows.groupby("maturity")]
    traces = []
    for option, colour in zip(options, plot.evenly(plot.ORDERED[:-1], len(options)), strict=True):
        name = f"{_in_days(option['maturity'].iloc[0])}, strike {option['strike'].iloc[0]:g}"
        # Dots, since a line would bridge the dates on which exercise never pays.
        traces.append(plot.dots(name, option["t"] * DAYS_A_YEAR, option["spot"], colour, size=4))
    title = f"A {kind} is exercised {'above' if kind == 'call' else 'below'} this spot"
    return plot.panel(title, traces, plot.days_axis(rangemode="tozero"), plot.axis("Spot"))


def _in_days(t: float) -> str:
    return f"{t * DAYS_A_YEAR:.0f} d"
