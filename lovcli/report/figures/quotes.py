"""The model against the market, a panel an expiry."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from lovcli.report.contents import Expiry, ReportedRun
from lovcli.report.figures import plot
from lovcli.report.figures.plot import Chart, Panel, Trace
from lovcli.report.formats import counted

_PANELS_A_VIEW = 6  # as many as fit on a screen
_LEAST_VOL_RANGE = 0.04  # so that a flat smile looks flat
_LEAST_GAP = 0.005  # so that noise does not fill the axis
_HEADROOM = 1.25  # keeps the largest gap off the frame

_REACH = 3.0  # half-spreads: worse misses are drawn at the edge, to keep the spread visible
_BIN = 0.2  # half-spreads, so that the bid and the ask fall between bins
_CROWDED = 2000  # quotes, beyond which dots of the usual size overlap
_INSIDE = {"type": "rect", "fillcolor": plot.SPREAD, "line": {"width": 0}, "layer": "below"}
_TITLE = "Price less mid, in half-spreads"


def prices(run: ReportedRun) -> Chart:
    """Prices against bid and ask."""

    def draw(expiry: Expiry) -> Panel:
        quotes, strikes = expiry.quotes, expiry.quotes["strike"]
        traces = [
            plot.dots("Bid", strikes, quotes["bid"], plot.MARKET, symbol="line-ew-open", size=7),
            plot.dots("Ask", strikes, quotes["ask"], plot.INK, symbol="line-ew-open", size=7),
            plot.dots(run.model, strikes, quotes["lov_price"], plot.MODEL, size=4),
            *_ringed_if_outside(quotes, quotes["lov_price"]),
        ]
        return _by_strike(expiry, traces, plot.axis("Price"), hovermode="x unified")

    return _by_type(run, draw)


def gaps_to_mid(run: ReportedRun) -> Chart:
    """Both models' prices less the mid, a scale on which the spread can be seen."""

    def draw(expiry: Expiry) -> Panel:
        quotes, strikes = expiry.quotes, expiry.quotes["strike"]
        mid = (quotes["bid"] + quotes["ask"]) / 2
        gap, local_gap = quotes["lov_price"] - mid, quotes["lv_price"] - mid
        errors = plot.error_bars(2 * quotes["std_error"]) if quotes["std_error"].any() else {}
        traces = [
            *plot.band("Bid to ask", strikes, quotes["bid"] - mid, quotes["ask"] - mid),
            plot.dots("Local vol", strikes, local_gap, plot.LOCAL_VOL, size=7),
            plot.dots(run.model, strikes, gap, plot.MODEL, size=4) | errors,
            *_ringed_if_outside(quotes, gap),
        ]
        # Spreads deep in the money would flatten all else, so the scale is set by a typical one.
        typical = (quotes["ask"] - mid).median()
        reach = _HEADROOM * max(gap.abs().max(), local_gap.abs().max(), typical, _LEAST_GAP)
        return _by_strike(expiry, traces, plot.axis("Price less mid", range=[-reach, reach]))

    return _by_type(run, draw)


def smiles(run: ReportedRun) -> Chart:
    """Implied vols. Quotes in the money are left out, since they say little about vol."""

    def draw(expiry: Expiry) -> Panel:
        traces, y = plot.smiles(run.model, _out_of_the_money(expiry), _LEAST_VOL_RANGE)
        return _by_strike(expiry, traces, y)

    return {_days(page): [draw(expiry) for expiry in page] for page in _pages(run.expiries)}


def _out_of_the_money(expiry: Expiry) -> pd.DataFrame:
    """The puts below the forward and the calls above; all quotes if they are of one type."""
    quotes = expiry.quotes
    if quotes["type"].nunique() == 1:
        return quotes
    return quotes[(quotes["type"] == "call") == (quotes["strike"] >= expiry.forward)]


def _by_type(run: ReportedRun, draw: Callable[[Expiry], Panel]) -> Chart:
    """Puts come first: theirs are the prices that path dependence moves."""
    chart = {}
    for kind, name in (("put", "Puts"), ("call", "Calls")):
        sides = (replace(e, quotes=e.quotes[e.quotes["type"] == kind]) for e in run.expiries)
        pages = list(_pages([side for side in sides if len(side.quotes)]))
        for page in pages:
            label = name if len(pages) == 1 else f"{name}, {_days(page)}"
            chart[label] = [draw(replace(side, label=f"{name}, {side.label}")) for side in page]
    return chart


def _pages(expiries: Sequence[Expiry]) -> Iterator[Sequence[Expiry]]:
    for start in range(0, len(expiries), _PANELS_A_VIEW):
        yield expiries[start : start + _PANELS_A_VIEW]


def _days(page: Sequence[Expiry]) -> str:
    last = counted(page[-1].days, "day")
    return last if len(page) == 1 else f"{page[0].days} to {last}"


def _by_strike(expiry: Expiry, traces: list[Trace], y: dict[str, object], **layout: str) -> Panel:
    title = f"{expiry.label} ({counted(expiry.days, 'day')})"
    shapes = [plot.upright(expiry.forward)]
    return plot.panel(title, traces, plot.axis("Strike"), y, shapes=shapes, **layout)


def _ringed_if_outside(quotes: pd.DataFrame, heights: "pd.Series[float]") -> list[Trace]:
    outside = ~quotes["inside"].to_numpy()
    if not outside.any():
        return []
    x, y = quotes["strike"][outside], heights[outside]
    rings = plot.dots("Outside", x, y, plot.OUTSIDE, symbol="circle-open", size=11)
    return [rings | {"showlegend": False}]


def errors(run: ReportedRun) -> Chart:
    """Where the errors lie, and how they are spread."""
    return {"Errors": [_by_moneyness(run), _histogram(run)]}


def _by_moneyness(run: ReportedRun) -> Panel:
    quotes = pd.concat(e.quotes.assign(forward=e.forward) for e in run.expiries)
    size = 2.5 if len(quotes) > _CROWDED else 4.5
    traces = []
    for kind, name, colour in (("call", "Calls", plot.CALLS), ("put", "Puts", plot.PUTS)):
        side = quotes[quotes["type"] == kind]
        moneyness, error = side["strike"] / side["forward"], side["error_half_spreads"]
        traces.append(plot.dots(name, moneyness, error.clip(-_REACH, _REACH), colour, size=size))
    y = plot.axis(_TITLE, **_clipped_scale())
    inside = _INSIDE | {"xref": "paper", "x0": 0, "x1": 1, "y0": -1, "y1": 1}
    x = plot.percent_axis("Strike over forward")
    return plot.panel(f"{run.model}, a dot a quote", traces, x, y, shapes=[inside])


def _histogram(run: ReportedRun) -> Panel:
    edges = np.linspace(-_REACH, _REACH, round(2 * _REACH / _BIN) + 1)
    middles = (edges[:-1] + edges[1:]) / 2
    traces = []
    for name, column, colour in (
        ("Local vol", "lv_error_half_spreads", plot.LOCAL_VOL),
        (run.model, "error_half_spreads", plot.MODEL),
    ):
        counts, _ = np.histogram(run.prices[column].clip(-_REACH, _REACH), edges)
        traces.append(plot.bars(name, middles, counts, colour))
    inside = _INSIDE | {"yref": "paper", "y0": 0, "y1": 1, "x0": -1, "x1": 1}
    x = plot.axis(_TITLE, **_clipped_scale())
    return plot.panel("Both models", traces, x, plot.axis("Quotes"), shapes=[inside])


def _clipped_scale() -> dict[str, object]:
    """Far outliers are drawn at the ends, so that they neither vanish nor squash the rest."""
    return {
        "range": [-_REACH - _BIN, _REACH + _BIN],
        "tickvals": [-_REACH, -1, 0, 1, _REACH],
        "ticktext": [f"≤ −{_REACH:g}", "bid −1", "0", "ask +1", f"≥ {_REACH:g}"],
    }
