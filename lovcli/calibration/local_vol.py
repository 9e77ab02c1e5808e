"""Fit the carry and the local-volatility surface."""

import datetime as dt
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from lovcli.calibration.results import Fit, LocalVolFit, MarketData, Result, inside_shares
from lovcli.localvol.clock.days import ONE_DAY
from lovcli.localvol.clock.fit import ClockFit, Event
from lovcli.localvol.clock.term_structure import ImpliedEvent, find_implied_events
from lovcli.localvol.diagnostics import tables
from lovcli.localvol.diagnostics.arbitrage import calendar_breaks, contradictions
from lovcli.localvol.diagnostics.carry_warnings import carry_warnings
from lovcli.localvol.fit.stages import ChainFit, WarmStart, fit_chain
from lovcli.market.chain import ChainFacts
from lovcli.progress import StepLog
from lovcli.report.formats import number
from lovcli.settings import Settings

# An event that adds less than a usual day's variance cannot be told from noise in the quotes.
_NO_EVENT = ONE_DAY


def summarise_clock(facts: ChainFacts, fit: ClockFit, log: StepLog) -> dict[str, Any]:
    """The clock's part of the `localvol` summary. It warns of what is assumed or unused."""
    _warn_of_unused(facts, fit, log)
    for event in fit.events:
        _warn_of_size(event, log)
    return {
        "closed_day_weight": fit.closed_day_weight,
        "closed_days": fit.weight_source,
        "earnings": [
            {
                "date": str(event.earnings),
                "implied_move": event.move,
                "extra_days": event.years / ONE_DAY,
                "size": "fitted" if event.is_fitted else "assumed",
            }
            for event in fit.events
        ],
    }


def other_events(data: MarketData, fit: ChainFit, log: StepLog) -> list[dict[str, Any]]:
    """Those that the expiries show and no given date explains, with one warning of them all."""
    premiums = fit.prices.price - fit.prices.european
    events = find_implied_events(fit.model.carry, fit.timing.clock, data.listed, premiums)
    others = [_other_event(data, event) for event in events]
    if others:
        moves = "; ".join(
            f"{row['implied_move']:.1%} between {row['after']} and {row['by']}" for row in others
        )
        log.warn_of_fit(
            f"The expiries show a move that no --earnings date explains: {moves}. It is spread "
            "over that period, which misprices what expires or is monitored within it. Give its "
            "day with --earnings DATE."
        )
    return others


def _other_event(data: MarketData, event: ImpliedEvent) -> dict[str, Any]:
    def date_at(t: float) -> dt.date:
        quotes = data.quotes
        dates: list[dt.date] = quotes["expiry"][np.isclose(quotes["t"], t)].tolist()
        return dates[0] if dates else data.facts.quote_date

    return {"after": date_at(event.start), "by": date_at(event.end), "implied_move": event.move}


def _warn_of_unused(facts: ChainFacts, fit: ClockFit, log: StepLog) -> None:
    used = {event.earnings for event in fit.events}
    unused = [earnings for earnings in facts.earnings if earnings not in used]
    today = facts.quote_date
    if past := ", ".join(str(each) for each in unused if each.date <= today):
        log.warn(f"The earnings of {past} are past, and bear only on the closes of --history.")
    if rest := ", ".join(str(each) for each in unused if each.date > today):
        log.warn(
            f"The earnings of {rest} are not used: they fall on the trading day of another date, "
            "or over a year after the last expiry."
        )


def _warn_of_size(event: Event, log: StepLog) -> None:
    if not event.is_fitted:
        log.warn(
            f"The expiries cannot size the earnings of {event.earnings}, so a move of "
            f"{number(event.move, '.1%')} is assumed. Sizing it takes an expiry after that date, "
            "and a period between two expiries that has no earnings."
        )
    elif event.years < _NO_EVENT:
        log.warn(
            f"The expiries show next to no move for the earnings of {event.earnings}. Check the "
            "date: DATE is after that day's close, and DATE:before is before its open."
        )


def fit_local_vol(
    data: MarketData, settings: Settings, log: StepLog, earlier: Fit | None = None
) -> Result[LocalVolFit]:
    """The tables are the surface, curve and smiles, and the de-Americanised quotes.

    An `earlier` fit, such as yesterday's, is the warm start.
    """
    facts, quotes = data.facts, data.listed
    warm_start = _warm_start(facts, earlier, log) if earlier else None
    imply_carry = settings.market.carry != "fixed"
    fit_spread = settings.market.carry == "spread"
    # The matrices are small: more threads only wait for each other, and change the last digits.
    with threadpool_limits(1, "blas"):
        fit = fit_chain(facts, quotes, settings.localvol, imply_carry, warm_start, fit_spread)
    model, carry = fit.model, fit.model.carry
    european = _european_quotes(data, fit)
    listed = data.quotes.drop_duplicates("t").sort_values("t", ignore_index=True)
    by_expiry = listed[["expiry"]].join(tables.carry_table(carry, listed["t"].to_numpy()))
    outputs = {
        "localvol": tables.surface_table(model),
        "curve": tables.curves(model),
        "implied_vol": tables.smile_table(model, by_expiry["t"].to_numpy()),
        "carry": by_expiry,
        "european_quotes": european,
    }
    log.warn(*carry_warnings(facts, quotes, fit))
    _warn_of_calendar_arbitrage(data, fit, european, log)

    horizon, sound = model.surface.expiries[-1:], ~european["contradictory"].to_numpy()
    errors = (fit.prices.price - quotes.mid) / quotes.half_spread
    summary = {
        "carry": settings.market.carry,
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
        **summarise_clock(facts, fit.timing, log),
        "other_events": other_events(data, fit, log),
        "attribution": [
            {"stage": stage, **inside_shares(quotes, prices)}
            for stage, prices in fit.attribution.items()
        ],
        "attempts_kept": list(fit.attempts),
    }
    if facts.rates:
        summary["carry_by_expiry"] = by_expiry.to_dict("records")
    if fit_spread:
        summary["rate_spread"] = float(np.mean(carry.rates - fit.given.rates))
    if fit.tree_premiums is not None:
        gap = np.abs(european["tree_premium"] - european["premium"])
        summary["tree_premium_gap"] = {"mean": gap.mean(), "max": gap.max()}
    return Result(LocalVolFit(model, fit.prices), summary, outputs)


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


def _warn_of_calendar_arbitrage(
    data: MarketData, fit: ChainFit, european: pd.DataFrame, log: StepLog
) -> None:
    bid_vol, ask_vol = european["bid_vol"].to_numpy(), european["ask_vol"].to_numpy()
    for rows in calendar_breaks(fit.model.carry, data.listed.options, bid_vol, ask_vol):
        earlier, later = data.quotes["expiry"].iloc[list(rows)]
        log.warn(
            f"Total variance falls from {earlier} to {later} at the same strike over forward. No "
            "model can follow that; the surface stays positive and misses some of those quotes."
        )
