"""What the user is told of the clock: the weight of closed days, and each implied move."""

import datetime as dt
from typing import Any

import numpy as np

from lovcli.core.observer import StepLog
from lovcli.core.values import MarketData
from lovcli.localvol.clock.days import ONE_DAY
from lovcli.localvol.clock.fit import ClockFit, Event
from lovcli.localvol.clock.implied_events import ImpliedEvent, find_implied_events
from lovcli.localvol.fit.stages import ChainFit
from lovcli.market.chain import ChainFacts
from lovcli.report.formats import number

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
