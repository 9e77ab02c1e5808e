"""How listed options moved from one run to the next, and how well each delta hedged them.

With y = change − sticky_strike_delta·ΔS and x = skew_delta·ΔS for each option and day, the skew
stickiness R that leaves the least squared error is 1 + Σxy / Σx². A delta's gain is Hull and
White's: 1 − Σ(change − delta·ΔS)² / Σy².

The options of one day all move together, so each interval comes from resampling whole days.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lovcli.arrays import Flags, Floats
from lovcli.calibration.results import Fit, Result
from lovcli.localvol.black import black_delta, black_vega, implied_vol
from lovcli.localvol.greeks.bumps import Bumps
from lovcli.localvol.greeks.deltas import local_vol_deltas
from lovcli.localvol.pde.prices import at_the_money_skews
from lovcli.market.calendar import TRADING_DAYS
from lovcli.market.fixings import SPLIT_LIKE, given_actions
from lovcli.report.days import BLACK, deltas_in, squared_errors
from lovcli.settings import Settings

# Hull and White's limits ("Optimal delta hedging for options", 2017). Shorter options move mostly
# by their gamma, and further out a tick hides the move.
_LEAST_DELTA, _LEAST_DAYS, _MOST_DAYS = 0.05, 14, 365
_CONTRACT = ["expiry", "type", "strike", "root"]
COLUMNS = [
    *("date", "expiry", "type", "strike", "change", "spot_change"),
    *("sticky_strike_delta", "hedge_delta", "delta"),
    *("skew_delta", "spot", "implied_vol", "root", "next_date"),
]

# The default counts as this many days. The best R of single months of SPX scatters by about 0.3,
# or 1.4 for a day, and that of half-years by about 0.2: the ratio of those variances is near 50.
_DAYS_OF_THE_DEFAULT = 60
# In standard deviations: a larger move counts as one of this size, or a single earnings day would
# set R for the rest of the year.
_LARGEST_MOVE = 3.0
_RANGE = 0.0, 2.0  # from a smile that moves with the spot, to local vol's
_RESAMPLES, _COVERAGE = 2000, 0.95
_LEAST_MOVES = 5  # for an interval: fewer have too few distinct resamples


def hedged_moves(before: Fit, after: Fit, settings: Settings, model_delta: bool) -> Result[None]:
    """The table `hedges` has a row for each option of the earlier day that is quoted on both.

    hedge_delta = sticky_strike_delta + (R − 1)·skew_delta,   skew_delta = vega·skew / spot,

    with R the earlier run's skew stickiness and the skew ∂vol/∂log K at the money of its expiry.
    """
    model, facts, later = before.local.model, before.data.facts, after.data.facts.quote_date
    spot, options = model.carry.spot, before.data.listed.options
    vols = implied_vol(model.carry, options, before.local.prices.european)
    black = black_delta(model.carry, options, vols)
    days = np.array([(expiry - facts.quote_date).days for expiry in before.data.quotes["expiry"]])
    is_out = options.sign * (options.strike - model.carry.forward(options.t)) >= 0
    wanted = is_out & (np.abs(black) >= _LEAST_DELTA) & (days >= _LEAST_DAYS) & (days <= _MOST_DAYS)
    change = _mids(after).reindex(_mids(before).index).to_numpy() - before.data.listed.mid
    rows, later_spot = wanted & np.isfinite(change), after.local.model.carry.spot
    summary = {"not_quoted_next_day": int((wanted & ~rows).sum()), "warnings": list[str]()}
    actions = given_actions(facts, settings.history.splits, settings.market.dividends)
    market = replace(after.market(), actions=actions)
    is_adjusted = market.factor_since(facts.quote_date) != 1
    if is_adjusted or abs(math.log(later_spot / spot)) > math.log(SPLIT_LIKE):
        rows[:] = False
        summary["warnings"] = [
            f"The spot goes from {spot:.6g} to {later_spot:.6g} on {later}, as in a split. That "
            "move is left out of the hedges."
        ]
    if not rows.any():
        return Result(None, summary, {"hedges": pd.DataFrame(columns=COLUMNS)})

    options, vols = options[rows], vols[rows]
    delta, of_european = local_vol_deltas(model, options)
    sticky_strike = black[rows] + delta - of_european  # early exercise keeps local vol's delta
    skew_delta = (
        black_vega(model.carry, options, vols) * at_the_money_skews(model, options.t) / spot
    )
    stickiness = settings.pricing.skew_stickiness_of(facts.symbol)
    table = before.data.quotes[rows].assign(
        date=facts.quote_date,
        change=change[rows],
        spot_change=later_spot - spot + sum(x for _, x in market.dividends_since(facts.quote_date)),
        sticky_strike_delta=sticky_strike,
        hedge_delta=sticky_strike + (stickiness - 1) * skew_delta,
        delta=delta,
        skew_delta=skew_delta,
        spot=spot,
        implied_vol=vols,
        next_date=later,
    )[COLUMNS]
    if model_delta:
        table.insert(
            COLUMNS.index("delta") + 1, "model_delta", _model_deltas(before, settings, rows)
        )
    return Result(None, summary, {"hedges": table.reset_index(drop=True)})


def _mids(fit: Fit) -> "pd.Series[float]":
    """In the order of the quotes."""
    return pd.Series(fit.data.listed.mid, pd.MultiIndex.from_frame(fit.data.quotes[_CONTRACT]))


def _model_deltas(fit: Fit, settings: Settings, rows: Flags) -> Floats:
    from lovcli.calibration.simulator import Simulator
    from lovcli.risk.exposure import exposure_of, listed_contracts

    pricer_for = Simulator.calibrated(fit, settings).for_pricing().pricer
    return exposure_of(listed_contracts(fit.data, rows), pricer_for, Bumps()).greek("model_delta")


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
    if np.count_nonzero(below) < _LEAST_MOVES:
        return [estimate, None, None]
    days = np.random.default_rng(seed).integers(len(below), size=(_RESAMPLES, len(below)))
    days = days[below[days].any(axis=1)]
    resampled = figure(above[days].sum(axis=1) / below[days].sum(axis=1))
    return [estimate, *np.quantile(resampled, [(1 - _COVERAGE) / 2, (1 + _COVERAGE) / 2]).tolist()]
