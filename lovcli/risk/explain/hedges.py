"""How listed options moved from one run to the next, beside the deltas that were to hedge them."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from lovcli.arrays import Flags, Floats
from lovcli.calibration.results import Fit, Result
from lovcli.localvol.black import black_delta, black_vega, implied_vol
from lovcli.localvol.greeks.bumps import Bumps, with_spot
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.prices import REFINEMENT, at_the_money_skews, pde_prices
from lovcli.localvol.vanillas import Vanillas
from lovcli.market.fixings import SPLIT_LIKE, given_actions
from lovcli.settings import Settings

# Hull and White's limits ("Optimal delta hedging for options", 2017). Shorter options move mostly
# by their gamma, and further out a tick hides the move.
_LEAST_DELTA, _LEAST_DAYS, _MOST_DAYS = 0.05, 14, 365
_SPOT_BUMP = 1e-3  # of the spot: small against two weeks' deviation, large against a PDE's error
_CONTRACT = ["expiry", "type", "strike", "root"]
COLUMNS = [
    *("date", "expiry", "type", "strike", "change", "spot_change"),
    *("sticky_strike_delta", "hedge_delta", "delta"),
    *("skew_delta", "spot", "implied_vol", "root", "next_date"),
]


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
    delta, of_european = _local_vol_deltas(model, options)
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


def _local_vol_deltas(model: LocalVol, options: Vanillas) -> Floats:
    """Of each option, and of its European counterpart: (2, options)."""
    step = _SPOT_BUMP * model.carry.spot
    up, down = (
        np.array(pde_prices(with_spot(model, model.carry.spot + x), options, REFINEMENT))
        for x in (step, -step)
    )
    return np.asarray((up - down) / (2 * step))


def _model_deltas(fit: Fit, settings: Settings, rows: Flags) -> Floats:
    from lovcli.calibration.simulator import Simulator
    from lovcli.risk.exposure import exposure_of, listed_contracts

    pricer_for = Simulator.calibrated(fit, settings).for_pricing().pricer
    return exposure_of(listed_contracts(fit.data, rows), pricer_for, Bumps()).greek("model_delta")
