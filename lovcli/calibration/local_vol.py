"""Fit the carry and the local-volatility surface."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from lovcli.calibration.results import Fit, LocalVolFit, MarketData, Result, inside_shares
from lovcli.errors import InputError
from lovcli.localvol import tables
from lovcli.localvol.arbitrage import calendar_breaks, contradictions
from lovcli.localvol.clock import ONE_DAY
from lovcli.localvol.fit.marks import named_arbitrages, vol_errors
from lovcli.localvol.fit.notices import carry_warnings, earnings_warnings
from lovcli.localvol.fit.stages import ChainFit, WarmStart, fit_chain
from lovcli.localvol.fit.term_structure import find_implied_events
from lovcli.localvol.long_carry import QUARTER, given_for_ever, long_carry, through_forwards
from lovcli.localvol.long_end import extend
from lovcli.market.chain import ChainFacts, are_marks, are_vols
from lovcli.progress import StepLog
from lovcli.settings import Settings

_MOST_NAMED = 4


def fit_local_vol(
    data: MarketData, settings: Settings, log: StepLog, earlier: Fit | None = None
) -> Result[LocalVolFit]:
    """The tables are the surface, curve and smiles, and the de-Americanised quotes.

    An `earlier` fit, such as yesterday's, is the warm start.
    """
    facts, quotes = data.facts, data.listed
    warm_start = _warm_start(facts, earlier, log) if earlier else None
    # The matrices are small: more threads only wait for each other, and change the last digits.
    with threadpool_limits(1, "blas"):
        fit = _fit(data, settings, warm_start, log)
    model, carry = fit.model, fit.model.carry
    european = _european_quotes(data, fit)
    listed = data.quotes.drop_duplicates("t").sort_values("t", ignore_index=True)
    by_expiry = listed[["expiry"]].join(tables.carry_table(carry, listed["t"].to_numpy()))
    long_end = extend(model, facts, quotes, data.closes)
    outputs = {
        **tables.exports(long_end.model),
        "implied_vol": tables.smile_table(model, by_expiry["t"].to_numpy()),
        "carry": by_expiry,
        "european_quotes": european,
    }
    log.warn(*_calendar_warnings(data, fit, european), *earnings_warnings(facts, fit.timing))

    horizon, sound = model.surface.expiries[-1:], ~european["contradictory"].to_numpy()
    errors = (fit.prices.price - quotes.mid) / quotes.half_spread
    summary = {
        "carry": "fixed" if are_vols(data.quotes).all() else settings.market.carry,
        "spot": carry.spot,
        "given_spot": fit.given.spot,
        "rate": carry.mean_rate(horizon)[0],
        "given_rate": facts.zero_rate(horizon[0]),
        "yield": carry.mean_yield(horizon)[0],
        "dividends": int((carry.dividend_times <= horizon).sum()),
        "american_calls": bool(
            quotes.options.may_exercise_early(carry)[quotes.options.sign > 0].any()
        ),
        **inside_shares(quotes, fit.prices.price),
        "contradictory": int((~sound).sum()),
        "inside_of_consistent": inside_shares(quotes[sound], fit.prices.price[sound])["inside"],
        "median_error_half_spreads": np.median(np.abs(errors)),
        "closed_day_weight": fit.timing.closed_day_weight,
        "closed_days": fit.timing.weight_source,
        "earnings": [
            {
                "date": str(event.earnings),
                "implied_move": event.move,
                "extra_days": event.years / ONE_DAY,
                "size": "fitted" if event.is_fitted else "assumed",
            }
            for event in fit.timing.events
        ],
        "other_events": _other_events(data, fit, log),
        "attribution": [
            {"stage": stage, **inside_shares(quotes, prices)}
            for stage, prices in fit.attribution.items()
        ],
        "long_end": long_end.assumed,
        "attempts_kept": list(fit.attempts),
    }
    if facts.rates:
        summary["carry_by_expiry"] = by_expiry.to_dict("records")
    if summary["carry"] == "spread":
        first = fit.given.knots[:1]
        summary["rate_spread"] = (carry.mean_rate(first) - fit.given.mean_rate(first))[0]
    if are_marks(data.quotes).any():
        summary["marks"] = _marks(data, fit, log)
    if fit.tree_premiums is not None:
        gap = np.abs(european["tree_premium"] - european["premium"])
        summary["tree_premium_gap"] = {"mean": gap.mean(), "max": gap.max()}
    return Result(LocalVolFit(model, fit.prices), summary, outputs)


def _fit(data: MarketData, settings: Settings, warm: WarmStart | None, log: StepLog) -> ChainFit:
    """Fit the prices and their carry. Then fit any vols too, at their own forwards."""
    facts, is_vol, how = data.facts, are_vols(data.quotes).to_numpy(), settings.market.carry
    vols, prices, of_prices = data.quotes[is_vol], data.listed[~is_vol], None
    if len(prices):
        of_prices = fit_chain(
            facts, prices, settings.localvol, how != "fixed", warm, how == "spread"
        )
        log.warn(*carry_warnings(facts, prices, of_prices))
        if vols.empty:
            return of_prices
        carry = long_carry(of_prices.model.carry, facts, prices, None)[0]
    else:
        carry = given_for_ever(facts)
    if how == "spread" or (how == "fixed" and of_prices):
        log.warn(f"market.carry is {how}, which does not apply to the expiries that have vols.")
    if settings.localvol.fit_to == "calls":
        raise InputError("Vols are not of calls or of puts. Use --set localvol.fit_to=all.")
    carry = through_forwards(carry, vols, after=prices.options.t.max(initial=0.0))
    plain = settings.localvol.model_copy(update={"attribution": False})
    fit = fit_chain(facts, data.listed, plain, False, warm, given=carry)
    return replace(fit, given=of_prices.given) if of_prices else fit


def _marks(data: MarketData, fit: ChainFit, log: StepLog) -> dict[str, Any]:
    """Measure the fit to the user's vols or mids, and warn of each arbitrage among them."""
    is_mark, carry = are_marks(data.quotes).to_numpy(), fit.model.carry
    marks, prices = data.quotes[is_mark], fit.prices.price[is_mark]
    errors = vol_errors(marks, carry, prices, data.facts.vol_tolerance or 0.0)
    named = named_arbitrages(marks, carry)
    if named:
        more = f"; and {len(named) - _MOST_NAMED} more, which the summary lists"
        log.warn(
            f"The marks hold arbitrage: {'; '.join(named[:_MOST_NAMED])}"
            f"{more if named[_MOST_NAMED:] else ''}. The surface has none, so it departs from them "
            "there."
        )
    return {
        "inside": data.listed[is_mark].inside(prices).mean(),
        "mean_vol_points": np.abs(errors).mean(),
        "max_vol_points": np.abs(errors).max(),
        "arbitrage": named,
    }


def _warm_start(facts: ChainFacts, earlier: Fit, log: StepLog) -> WarmStart:
    then = earlier.data.facts
    if then.symbol != facts.symbol:
        log.warn(
            f"The warm start is a fit of {then.symbol}, not {facts.symbol}; "
            "the surface will lean toward its shape."
        )
    days = (facts.quote_date - then.quote_date).days
    return WarmStart(earlier.local.model, max(days, 0) / 365)


def _european_quotes(data: MarketData, fit: ChainFit) -> pd.DataFrame:
    quotes, contracts = data.listed, data.quotes[["expiry", "type", "strike", "t"]]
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


def _other_events(data: MarketData, fit: ChainFit, log: StepLog) -> list[dict[str, Any]]:
    """The events that the expiries show and no given date explains, with one warning of all."""
    premiums = fit.prices.price - fit.prices.european
    dates = {0.0: data.facts.quote_date} | data.quotes.groupby("t")["expiry"].first().to_dict()
    events = [
        {"after": dates[event.start], "by": dates[event.end], "implied_move": event.move}
        for event in find_implied_events(fit.model.carry, fit.timing.clock, data.listed, premiums)
        # Marks lie years apart, and a higher vol over such a period is no event.
        if event.end - event.start < 2 * QUARTER or not data.facts.vol_tolerance
    ]
    if events:
        moves = "; ".join("{implied_move:.1%} between {after} and {by}".format(**e) for e in events)
        log.warn_of_fit(
            f"The expiries show a move that no --earnings date explains: {moves}. It is spread "
            "over that period, which misprices what expires or is monitored within it. Give its "
            "day with --earnings DATE."
        )
    return events


def _calendar_warnings(data: MarketData, fit: ChainFit, european: pd.DataFrame) -> Iterator[str]:
    bid_vol, ask_vol = european["bid_vol"].to_numpy(), european["ask_vol"].to_numpy()
    for rows in calendar_breaks(fit.model.carry, data.listed.options, bid_vol, ask_vol):
        if are_marks(data.quotes).iloc[rows[0]]:
            return  # marks come last, and their arbitrage has a warning of its own
        earlier, later = data.quotes["expiry"].iloc[list(rows)]
        yield (
            f"Total variance falls from {earlier} to {later} at the same strike over forward. No "
            "model can follow that; the surface stays positive and misses some of those quotes."
        )
