"""Skew stickiness as the hedges' errors show it, and each delta's gain over Black's.

With y = change − sticky_strike_delta·ΔS and x = skew_delta·ΔS for each option and day, the
stickiness R that leaves the least squared error is 1 + Σxy / Σx². A delta's gain is Hull and
White's: 1 − Σ(change − delta·ΔS)² / Σy².

The options of one day all move together, so each interval comes from resampling whole days.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from lovcli.arrays import Floats
from lovcli.market.calendar import TRADING_DAYS
from lovcli.report.days import BLACK, deltas_in, squared_errors

# The default counts as this many days. The best R of single months of SPX scatters by about 0.3,
# or 1.4 for a day, and that of half-years by about 0.2: the ratio of those variances is near 50.
_DAYS_OF_THE_DEFAULT = 60
# In standard deviations: a larger move counts as one of this size, or a single earnings day would
# set R for the rest of the year.
_LARGEST_MOVE = 3.0
_RANGE = 0.0, 2.0  # from a smile that moves with the spot, to local vol's
_RESAMPLES, _COVERAGE = 2000, 0.95
_LEAST_DAYS = 5  # for an interval: fewer have too few distinct resamples


def daily_sums(hedges: pd.DataFrame) -> pd.DataFrame:
    """By date: Σxy, Σx², and the Σx² that a day's move at the implied vols would give."""
    x = hedges["skew_delta"] * hedges["spot_change"]
    y = hedges["change"] - hedges[BLACK] * hedges["spot_change"]
    usual = (hedges["skew_delta"] * hedges["spot"] * hedges["implied_vol"]) ** 2 / TRADING_DAYS
    return pd.DataFrame({"xy": x * y, "xx": x * x, "usual": usual}).groupby(hedges["date"]).sum()


def shrunk_stickiness(sums: list[pd.DataFrame], default: float) -> float:
    """The best R of the last year's `daily_sums`, with the default as so many more usual days."""
    if not sums:
        return default
    days = pd.concat(sums[-TRADING_DAYS:])
    counts = (_LARGEST_MOVE**2 * days["usual"] / days["xx"]).clip(upper=1).fillna(1)
    weight = _DAYS_OF_THE_DEFAULT * days["usual"].mean()
    total = counts @ days["xx"] + weight
    found = 1 + (counts @ days["xy"] + weight * (default - 1)) / total if total else default
    return float(np.clip(found, *_RANGE))


def summarise_hedges(hedges: pd.DataFrame, seed: int) -> dict[str, Any]:
    """The best stickiness in hindsight, and the gains for all options, for calls and for puts."""
    sums = daily_sums(hedges)
    best = _ratio(sums["xy"].to_numpy(), sums["xx"].to_numpy(), lambda ratio: 1 + ratio, seed)
    errors, gains = squared_errors(hedges), []
    for delta in deltas_in(hedges):
        row: dict[str, Any] = {"delta": delta}
        for name, kind in (("gain", None), ("calls", "call"), ("puts", "put")):
            own = errors if kind is None else squared_errors(hedges[hedges["type"] == kind])
            found = _ratio(own[delta].to_numpy(), own[BLACK].to_numpy(), lambda x: 1 - x, seed)
            row |= (
                {name: found[0]} if kind else dict(zip((name, "low", "high"), found, strict=True))
            )
        gains.append(row)
    return {
        "moves": len(sums),
        "options": len(hedges),
        "best_skew_stickiness": dict(zip(("estimate", "low", "high"), best, strict=True)),
        "gains": gains,
    }


def _ratio(
    above: Floats, below: Floats, figure: Callable[[Floats], Floats], seed: int
) -> list[float | None]:
    """The figure of Σabove / Σbelow over the days, and the ends of its bootstrap interval."""
    if not below.sum():
        return [None] * 3
    estimate = float(figure(above.sum() / below.sum()))
    if np.count_nonzero(below) < _LEAST_DAYS:
        return [estimate, None, None]
    days = np.random.default_rng(seed).integers(len(below), size=(_RESAMPLES, len(below)))
    days = days[below[days].any(axis=1)]
    resampled = figure(above[days].sum(axis=1) / below[days].sum(axis=1))
    return [estimate, *np.quantile(resampled, [(1 - _COVERAGE) / 2, (1 + _COVERAGE) / 2]).tolist()]
