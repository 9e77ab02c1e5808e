"""Fit the carry and the local-volatility surface."""

from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from lovcli.localvol import tables
from lovcli.localvol.arbitrage import calendar_breaks
from lovcli.localvol.stages import ChainFit, WarmStart, extra_yield, fit_chain
from lovcli.localvol.vanillas import Quotes
from lovcli.runs.clock_summary import summarise_clock
from lovcli.runs.steps.context import Context
from lovcli.runs.store.fitted import (
    EUROPEAN_QUOTES,
    LOCAL_VOL,
    inside_shares,
    read_local_vol,
    read_quotes,
)

# Smaller gaps between the given and the implied rate or spot are not worth a warning.
_NOTABLE_SHORTFALL = 0.002
_NOTABLE_SPOT_GAP = 0.02


def run(context: Context) -> dict[str, Any]:
    """Write the model, its surface, curve and smiles, and the de-Americanised quotes."""
    settings, quotes = context.settings, read_quotes(context)
    imply_carry = settings.market.carry == "implied"
    # The matrices are small: more threads only wait for each other, and change the last digits.
    with threadpool_limits(1, "blas"):
        fit = fit_chain(context.facts, quotes, settings.localvol, imply_carry, _warm_start(context))
    model, carry = fit.model, fit.model.carry
    european = _european_quotes(context, quotes, fit)
    context.write_json(LOCAL_VOL, model.to_dict())
    context.write_parquet("localvol.parquet", tables.surface_table(model))
    context.write_parquet("curve.parquet", tables.curve_table(carry, model.surface.clock))
    context.write_parquet("implied_vol.parquet", tables.smile_table(model))
    context.write_csv(EUROPEAN_QUOTES, european)
    _warn_of_carry(context, fit)
    _warn_of_calendar_arbitrage(context, quotes, fit, european)

    horizon = carry.knots[-1:]
    errors = (fit.prices.price - quotes.mid) / quotes.half_spread
    summary = {
        "carry": settings.market.carry,
        "spot": carry.spot,
        "given_spot": fit.given.spot,
        "rate": carry.mean_rate(horizon)[0],
        "given_rate": context.facts.rate,
        "yield": carry.mean_yield(horizon)[0],
        "dividends": int((carry.dividend_times <= horizon).sum()),
        "american_calls": bool(
            quotes.options.may_exercise_early(carry)[quotes.options.sign > 0].any()
        ),
        **inside_shares(quotes, fit.prices.price),
        "median_error_half_spreads": np.median(np.abs(errors)),
        **summarise_clock(context, fit.timing),
        "attribution": [
            {"stage": stage, **inside_shares(quotes, prices)}
            for stage, prices in fit.attribution.items()
        ],
    }
    if fit.tree_premiums is not None:
        gap = np.abs(european["tree_premium"] - european["premium"])
        summary["tree_premium_gap"] = {"mean": gap.mean(), "max": gap.max()}
    return summary


def _warm_start(context: Context) -> WarmStart | None:
    earlier = context.warm_start
    if earlier is None:
        return None
    if earlier.facts.symbol != context.facts.symbol:
        context.warn(
            f"The warm start is a fit of {earlier.facts.symbol}, not {context.facts.symbol}; "
            "the surface will lean toward its shape."
        )
    days = (context.facts.quote_date - earlier.facts.quote_date).days
    return WarmStart(read_local_vol(earlier), max(days, 0) / 365)


def _european_quotes(context: Context, quotes: Quotes, fit: ChainFit) -> pd.DataFrame:
    contracts = context.quotes[["expiry", "type", "strike", "t"]]
    premiums = fit.prices.price - fit.prices.european
    used = premiums if fit.tree_premiums is None else fit.tree_premiums
    table = contracts.join(tables.european_quotes(fit.model.carry, quotes, used))
    table = table.assign(
        premium=premiums, lv_price=fit.prices.price, lv_european=fit.prices.european
    )
    return table if fit.tree_premiums is None else table.assign(tree_premium=fit.tree_premiums)


def _warn_of_carry(context: Context, fit: ChainFit) -> None:
    carry, horizon = fit.model.carry, fit.model.carry.knots[-1:]
    if abs(carry.spot / fit.given.spot - 1) > _NOTABLE_SPOT_GAP:
        context.warn(
            f"The options imply a spot of {carry.spot:.2f}, not the given {fit.given.spot:.2f}."
            " The implied one is used; --set market.carry=fixed keeps the given one."
        )
    if context.facts.exercise == "european":
        return
    extra = extra_yield(carry, fit.given)
    shortfall = (context.facts.rate or 0.0) - carry.mean_rate(horizon)[0]
    if extra > 0:
        finding, gap = "It is priced as a yield, and calls as American.", extra + max(shortfall, 0)
    elif shortfall <= _NOTABLE_SHORTFALL:
        return
    elif context.facts.rate is None:
        finding, gap = "It is priced as a negative rate; --rate shows its full size.", shortfall
    else:
        finding, gap = "It is priced as a lower rate.", shortfall
    cash = -carry.spot * np.expm1(-gap * horizon[0])
    context.warn(
        f"The forwards fall short by {gap:.2%} a year, {cash:.2f} a share by the last expiry, "
        f"which points to dividends or a borrow cost. {finding} If the stock pays cash dividends, "
        "give them with --dividends."
    )


def _warn_of_calendar_arbitrage(
    context: Context, quotes: Quotes, fit: ChainFit, european: pd.DataFrame
) -> None:
    bid_vol, ask_vol = european["bid_vol"].to_numpy(), european["ask_vol"].to_numpy()
    for rows in calendar_breaks(fit.model.carry, quotes.options, bid_vol, ask_vol):
        earlier, later = context.quotes["expiry"].iloc[list(rows)]
        context.warn(
            f"Total variance falls from {earlier} to {later} at the same strike over forward. No "
            "model can follow that; the surface stays positive and misses some of those quotes."
        )
