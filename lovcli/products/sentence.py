"""A trade in words, so that its owner can see how the row was understood."""

import datetime as dt
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from lovcli.products.terms import OfStartSpot, Terms

if TYPE_CHECKING:
    from lovcli.products.trade import Trade

# Two years of monthly dates are listed; of a longer schedule only the ends are.
_MOST_DATES = 24
_SUMMARIES = ("running_average", "running_min", "running_max", "realised_vol")


def sentence(trade: "Trade") -> str:
    terms, side = trade.terms, "Short" if trade.quantity < 0 else "Long"
    parts = [f"{side} {number(abs(trade.quantity))} {trade.product.describe(terms)}"]
    if rests_on_start(terms):
        spot = f" at a spot of {number(trade.start_spot)}" if trade.start_spot else ""
        parts.append(f"starting {trade.start_date}{spot}")
    parts.append(f"expiring {trade.expiry}")
    if trade.payment_date > trade.expiry:
        parts.append(f"paid {trade.payment_date}")
    if "monitoring" in terms:
        parts.append(_observed(terms["monitoring"], terms["observation_dates"]))
    if "barrier_hit" in terms:
        parts.append(f"{'hit' if terms['barrier_hit'] else 'not hit'} by {trade.as_of[0]}")
    for name in filter(terms.__contains__, _SUMMARIES):
        parts.append(f"{name.replace('_', ' ')} {number(terms[name])} on {trade.as_of[0]}")
    return ", ".join(parts) + "."


def rests_on_start(terms: Terms) -> bool:
    """Whether the start date bears on what the trade pays."""
    return "monitoring" in terms or any(isinstance(term, OfStartSpot) for term in terms.values())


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


def _observed(monitoring: str, dates: Sequence[dt.date] | None) -> str:
    if dates is None:
        return "observed continuously"
    if monitoring == "expiry":
        return "observed at expiry"
    if monitoring == "daily" or len(dates) > _MOST_DATES:
        return f"observed {monitoring} on {len(dates):,} dates from {dates[0]} to {dates[-1]}"
    return f"observed {monitoring} on {'; '.join(map(str, dates))}"
