"""Panels and the marks that go on them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

Item = TypeVar("Item")
Trace = dict[str, Any]

# Marks that share a panel differ in hue and in shape or size, for colour-blind readers.
MODEL, LOCAL_VOL, OUTSIDE, CALLS, PUTS = "#0072b2", "#e69f00", "#d11a1a", "#009e73", "#cc79a7"
INK, MARKET, SPREAD = "#1c2430", "#8792a2", "rgba(135,146,162,0.28)"
ORDERED = ("#440154", "#414487", "#2a788e", "#22a884", "#7ad151", "#d8c51b")

_AXIS = {
    "gridcolor": "#edf0f3",
    "zeroline": False,
    "title": {"standoff": 6, "font": {"size": 12}},
}
THEME = {
    "layout": {
        "font": {"family": "system-ui, sans-serif", "size": 11, "color": INK},
        "margin": {"l": 62, "r": 14, "t": 28, "b": 42},
        "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom"},
        "hovermode": "closest",
        "hoverlabel": {"namelength": -1},
        "xaxis": _AXIS,
        "yaxis": _AXIS,
    }
}
ZERO_LINE = {"zeroline": True, "zerolinecolor": MARKET}
_DECIMALS = 5  # more would only make the page larger


@dataclass(frozen=True)
class Panel:
    """One pair of axes under a title."""

    title: str
    figure: dict[str, Any]


Chart = dict[str, list[Panel]]
"""Named views, of which the reader sees one at a time. A chart with no view is left out."""


def panel(
    title: str, traces: Sequence[Trace], x: dict[str, Any], y: dict[str, Any], **layout: Any
) -> Panel:
    return Panel(title, {"data": list(traces), "layout": {"xaxis": x, "yaxis": y, **layout}})


def axis(title: str, **options: Any) -> dict[str, Any]:
    return {"title": {"text": title}, **options}


def days_axis(**options: Any) -> dict[str, Any]:
    return axis("Days from now", hoverformat=".1f", **options)


def percent_axis(title: str, **options: Any) -> dict[str, Any]:
    return axis(title, tickformat=".2~%", hoverformat=".2%", **options)


def money_axis(title: str) -> dict[str, Any]:
    """Amounts in full, where Plotly would write 20k or 5μ."""
    formats = {"exponentformat": "none", "separatethousands": True, "hoverformat": ",.2f"}
    return axis(title, automargin=True, **formats, **ZERO_LINE)


def numbers(values: ArrayLike, decimals: int = _DECIMALS) -> list[Any]:
    """Rounded to keep the page small, with None, which Plotly leaves as a gap, if not finite."""
    rounded = np.asarray(values, float).round(decimals)
    listed: list[Any] = np.where(np.isfinite(rounded), rounded, np.array(None)).tolist()
    return listed


def span(values: ArrayLike, least: float) -> list[float]:
    """An axis range around the values, `least` wide or more so that noise does not look large."""
    finite = np.asarray(values, float)
    finite = finite[np.isfinite(finite)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    margin = max(0.06 * (high - low), (least - (high - low)) / 2)
    return [float(low - margin), float(high + margin)]


def line(name: str, x: ArrayLike, y: ArrayLike, colour: str, **style: Any) -> Trace:
    return _scatter(name, x, y) | {"mode": "lines", "line": {"color": colour, "width": 2, **style}}


def by_date(name: str, dates: Iterable[object], y: ArrayLike, colour: str, **style: Any) -> Trace:
    return line(name, [], y, colour, **style) | {"x": [*map(str, dates)]}


def dots(name: str, x: ArrayLike, y: ArrayLike, colour: str, **style: Any) -> Trace:
    marker = {"color": colour, "size": 5, **style}
    return _scatter(name, x, y) | {"mode": "markers", "marker": marker}


def both_models(name: str, x: ArrayLike, model: ArrayLike, local_vol: ArrayLike) -> list[Trace]:
    """Local vol is dashed and on top, so that both lines show where they coincide."""
    return [line(name, x, model, MODEL), line("Local vol", x, local_vol, LOCAL_VOL, dash="4px,4px")]


def smiles(name: str, quotes: pd.DataFrame, least: float) -> tuple[list[Trace], dict[str, Any]]:
    """Return the bid, ask and both models' vols by strike, and their axis, at `least` so wide."""
    strikes, vols = quotes["strike"], quotes[["bid_vol", "ask_vol", "lv_vol", "lov_vol"]]
    traces = [
        dots("Bid", strikes, vols["bid_vol"], MARKET, symbol="triangle-up"),
        dots("Ask", strikes, vols["ask_vol"], INK, symbol="triangle-down"),
        *both_models(name, strikes, vols["lov_vol"], vols["lv_vol"]),
    ]
    return traces, percent_axis("Implied vol", range=span(vols, least))


def joined_dots(name: str, x: ArrayLike, y: ArrayLike, colour: str) -> Trace:
    return line(name, x, y, colour) | dots(name, x, y, colour, size=6) | {"mode": "lines+markers"}


def bars(name: str, x: ArrayLike, y: ArrayLike, colour: str) -> Trace:
    return _scatter(name, x, y) | {"type": "bar", "marker": {"color": colour}}


def band(name: str, x: ArrayLike, low: ArrayLike, high: ArrayLike) -> list[Trace]:
    """A shaded range, which takes a trace for each edge."""
    group = {"legendgroup": name}
    return [
        line(name, x, low, MARKET, width=0.7) | group | {"showlegend": False},
        line(name, x, high, MARKET, width=0.7) | group | {"fill": "tonexty", "fillcolor": SPREAD},
    ]


def error_bars(errors: ArrayLike) -> Trace:
    """Return the keys to merge into a trace to give it error bars."""
    return {"error_y": {"array": numbers(errors), "thickness": 1, "width": 0}}


def upright(x: float) -> dict[str, Any]:
    """A dotted line from the bottom of a panel to its top, for the layout's `shapes`."""
    style = {"color": MARKET, "width": 1, "dash": "dot"}
    return {"type": "line", "x0": x, "x1": x, "yref": "paper", "y0": 0, "y1": 1, "line": style}


def evenly(items: Sequence[Item], most: int) -> list[Item]:
    """At most `most` of the items, evenly spaced from the first to the last."""
    positions = np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)
    return [items[position] for position in positions]


def ordered_colours(count: int) -> list[str]:
    """From dark to light, interpolated so that each of many lines has its own."""
    stops = np.array([list(bytes.fromhex(colour[1:])) for colour in ORDERED[:-1]])
    positions = np.linspace(0, len(stops) - 1, count)
    channels = [np.interp(positions, range(len(stops)), channel) for channel in stops.T]
    return [f"#{bytes(map(round, colour)).hex()}" for colour in zip(*channels, strict=True)]


def _scatter(name: str, x: ArrayLike, y: ArrayLike) -> Trace:
    return {"type": "scatter", "name": name, "x": numbers(x), "y": numbers(y)}
