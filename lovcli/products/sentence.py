"""A trade in words, so that its owner can see how the row was understood."""

import datetime as dt
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from lovcli.readers.books.terms import ByDate, OfStartSpot, Terms, by_date

if TYPE_CHECKING:
    from lovcli.products.trade import Trade

# Five years of monthly dates are listed; of a longer schedule only the ends are.
_MOST_DATES = 60
_SUMMARIES = ("running_average", "running_min", "running_max", "realised_vol")


def sentence(trade: "Trade") -> str:
    terms, side = trade.terms, "Short" if trade.quantity < 0 else "Long"
    parts = [f"{side} {_size(trade)} {trade.product.describe(terms)}"]
    if trade.basket:
        parts.append(trade.basket.describe())
    if "participation" in terms:
        parts.append(f"with a participation of {percent(terms['participation'])}")
    if "premium" in terms:
        parts.append(f"dealt at {terms['premium']} (which its value leaves out)")
    if rests_on_start(trade):
        start_spot = None if trade.basket else trade.start_spot
        spot = f" at a spot of {number(start_spot)}" if start_spot else ""
        parts.append(f"starting {trade.start_date}{spot}")
    if trade.product.has_expiry:
        parts.append(f"expiring {trade.expiry}{' at the open' if trade.settles_at_open else ''}")
    if trade.payment_date > trade.expiry:
        parts.append(f"paid {trade.payment_date}")
    if "monitoring" in terms:
        parts.append(_observed(terms["monitoring"], terms["observation_dates"]))
    if "barrier_hit" in terms:
        parts.append(f"{'hit' if terms['barrier_hit'] else 'not hit'} by {trade.as_of[0]}")
    for name in filter(terms.__contains__, _SUMMARIES):
        parts.append(f"{name.replace('_', ' ')} {number(terms[name])} on {trade.as_of[0]}")
    return ", ".join(parts) + "."


def rests_on_start(trade: "Trade") -> bool:
    """Whether the start date bears on what the trade pays."""
    has_shares = any(isinstance(term, OfStartSpot) for term in trade.terms.values())
    is_watched = "monitoring" in trade.terms or trade.start_date > trade.as_of[0]
    return is_watched or has_shares or trade.is_on_a_notional_of_shares or bool(trade.basket)


def dates(days: Sequence[dt.date]) -> str:
    if len(days) > _MOST_DATES:
        return f"{len(days):,} dates, {days[0]}; {days[1]} and so on to {days[-1]}"
    return "; ".join(map(str, days))


def each(term: ByDate, in_words: Callable[[float], str]) -> str:
    return "; ".join(map(in_words, by_date(term, 1)))


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 1e5 else f"{value:,.6g}"


def percent(value: float) -> str:
    return f"{100 * value:.6g}%"


def level(value: float) -> str:
    return percent(value) if isinstance(value, OfStartSpot) else number(value)


def call_or_put(terms: Terms) -> str:
    kind = "call" if terms["sign"] > 0 else "put"
    return f"{kind} struck at {level(terms['strike'])}" if "strike" in terms else kind


def corridor(terms: Terms) -> str:
    lower, upper = terms["lower"], terms["upper"]
    if lower and upper < math.inf:
        return f"between {level(lower)} and {level(upper)}"
    if lower:
        return f"above {level(lower)}"
    return f"below {level(upper)}" if upper < math.inf else "at any spot"


def _size(trade: "Trade") -> str:
    for name in ("notional", "vega_notional"):
        if name in trade.terms:
            return f"a {name.replace('_', ' ')} of {number(trade.terms[name])} of"
    return number(abs(trade.quantity))


def _observed(monitoring: str, days: Sequence[dt.date] | None) -> str:
    if days is None:
        return "observed continuously"
    if monitoring == "expiry":
        return "observed at expiry"
    if monitoring == "daily":
        return f"observed daily on {len(days):,} closes from {days[0]}"
    if monitoring == "listed":
        return f"observed on {dates(days)}"
    return f"observed {monitoring.removesuffix('ly')}ly on {dates(days)}"
