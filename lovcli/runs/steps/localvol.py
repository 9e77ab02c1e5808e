"""Fit the carry and the local-volatility surface."""

from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from lovcli.localvol.diagnostics import tables
from lovcli.localvol.diagnostics.arbitrage import calendar_breaks
from lovcli.localvol.diagnostics.carry_warnings import carry_warnings
from lovcli.localvol.diagnostics.contradictions import contradictions
from lovcli.localvol.fit.stages import ChainFit, WarmStart, fit_chain
from lovcli.localvol.vanillas import Quotes
from lovcli.runs.clock_summary import other_events, summarise_clock
from lovcli.runs.steps.context import Context
from lovcli.runs.store.fitted import (
    EUROPEAN_QUOTES,
    LOCAL_VOL,
    inside_shares,
    read_local_vol,
    read_quotes,
)


def run(context: Context) -> dict[str, Any]:
    """Write the model, its surface, curve and smiles, and the de-Americanised quotes."""
    settings, quotes = context.settings, read_quotes(context)
    imply_carry = settings.market.carry == "implied"
    # The matrices are small: more threads only wait for each other, and change the last digits.
    with threadpool_limits(1, "blas"):
        fit = fit_chain(context.facts, quotes, settings.localvol, imply_carry, _warm_start(context))
    model, carry = fit.model, fit.model.carry
    european = _european_quotes(context, quotes, fit)
    listed = context.quotes.drop_duplicates("t").sort_values("t", ignore_index=True)
    by_expiry = listed[["expiry"]].join(tables.carry_table(carry, listed["t"].to_numpy()))
    context.write_json(LOCAL_VOL, model.to_dict())
    context.write_parquet("localvol.parquet", tables.surface_table(model))
    context.write_parquet("curve.parquet", tables.curves(model))
    context.write_parquet(
        "implied_vol.parquet", tables.smile_table(model, by_expiry["t"].to_numpy())
    )
    context.write_csv("carry.csv", by_expiry)
    context.write_csv(EUROPEAN_QUOTES, european)
    for warning in carry_warnings(context.facts, quotes, fit):
        context.warn(warning)
    _warn_of_calendar_arbitrage(context, quotes, fit, european)

    horizon, sound = model.surface.expiries[-1:], ~european["contradictory"].to_numpy()
    errors = (fit.prices.price - quotes.mid) / quotes.half_spread
    summary = {
        "carry": settings.market.carry,
        "spot": carry.spot,
        "given_spot": fit.given.spot,
        "rate": carry.mean_rate(horizon)[0],
        "given_rate": context.facts.zero_rate(horizon[0]),
        "yield": carry.mean_yield(horizon)[0],
        "dividends": int((carry.dividend_times <= horizon).sum()),
        "american_calls": bool(
            quotes.options.may_exercise_early(carry)[quotes.options.sign > 0].any()
        ),
        **inside_shares(quotes, fit.prices.price),
        "contradictory": int((~sound).sum()),
        "inside_of_consistent": inside_shares(quotes[sound], fit.prices.price[sound])["inside"],
        "median_error_half_spreads": np.median(np.abs(errors)),
        **summarise_clock(context, fit.timing),
        "other_events": other_events(context, fit),
        "attribution": [
            {"stage": stage, **inside_shares(quotes, prices)}
            for stage, prices in fit.attribution.items()
        ],
    }
    if context.facts.rates:
        summary["carry_by_expiry"] = by_expiry.to_dict("records")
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
        premium=premiums,
        lv_price=fit.prices.price,
        lv_european=fit.prices.european,
        contradictory=contradictions(fit.model.carry, quotes),
    )
    return table if fit.tree_premiums is None else table.assign(tree_premium=fit.tree_premiums)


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
