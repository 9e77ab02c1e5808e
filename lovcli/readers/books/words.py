"""A trade's terms in words, so that its owner can see how the row was understood."""

import datetime as dt
import math
from collections.abc import Callable, Sequence

from lovcli.readers.books.terms import ByDate, OfStartSpot, Terms, by_date

# Five years of monthly dates are listed; of a longer schedule only the ends are.
_MOST_DATES = 60


def with_article(noun: str) -> str:
    return f"{'an' if noun[0] in 'aeiuAI' else 'a'} {noun}"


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


def observed(monitoring: str, days: Sequence[dt.date] | None) -> str:
    if days is None:
        return "observed continuously"
    if monitoring == "expiry":
        return "observed at expiry"
    if monitoring == "daily":
        return f"observed daily on {len(days):,} closes from {days[0]}"
    if monitoring == "listed":
        return f"observed on {dates(days)}"
    return f"observed {monitoring.removesuffix('ly')}ly on {dates(days)}"
