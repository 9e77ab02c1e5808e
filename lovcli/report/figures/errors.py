"""Every quote's error in half-spreads, on which scale the bid is −1 and the ask +1."""

import numpy as np
import pandas as pd

from lovcli.report.contents import ReportedRun
from lovcli.report.figures import plot
from lovcli.report.figures.plot import Chart, Panel

_REACH = 3.0  # half-spreads: worse misses are drawn at the edge, to keep the spread visible
_BIN = 0.2  # half-spreads, so that the bid and the ask fall between bins
_CROWDED = 2000  # quotes, beyond which dots of the usual size overlap
_INSIDE = {"type": "rect", "fillcolor": plot.SPREAD, "line": {"width": 0}, "layer": "below"}
_TITLE = "Price less mid, in half-spreads"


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
