"""What the choice of model does to the user's own contracts."""

import numpy as np

from lovcli.report.contents import ReportedRun
from lovcli.report.figures import plot
from lovcli.report.figures.plot import Chart

MOST_CONTRACTS = 1000
_LEAST_RANGE = 0.02
_ROW_TICKS = 20


def book(run: ReportedRun) -> Chart:
    """Each contract's distance from its local-vol price, within the range found for it, if any."""
    if run.book is None:
        return {}
    prices = run.book.prices.head(MOST_CONTRACTS)
    rows, shift = np.arange(len(prices)) + 1, prices["lov_price"] - prices["lv_price"]
    traces = [plot.dots(f"{run.model} less local vol", rows, shift, plot.MODEL, size=7)]
    heights = [0, *shift]
    if run.book.has_bounds:
        low, high = (prices[end] - prices["lv_price"] for end in ("low", "high"))
        found = plot.bars("Range found", rows, high - low, plot.SPREAD)
        traces.insert(0, found | {"base": plot.numbers(low), "width": 0.5, "hoverinfo": "skip"})
        heights += [*low, *high]
    x = plot.axis("Row of the table", dtick=-(-len(rows) // _ROW_TICKS))
    y = plot.axis(
        "Price less local vol's", range=plot.span(heights, _LEAST_RANGE), **plot.ZERO_LINE
    )
    return {"Book": [plot.panel("For one of each contract", traces, x, y, showlegend=True)]}
