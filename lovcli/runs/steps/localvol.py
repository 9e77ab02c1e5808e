"""Fit the carry and the local-volatility surface."""

from typing import Any

from lovcli.calibration.local_vol import fit_local_vol
from lovcli.runs.steps.context import Context
from lovcli.runs.store.reader import read_fit, read_market_data


def run(context: Context) -> dict[str, Any]:
    data = read_market_data(context)
    earlier = read_fit(context.warm_start) if context.warm_start else None
    return context.keep(fit_local_vol(data, context.settings, context.log, earlier))
