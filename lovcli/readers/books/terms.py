"""The terms of a trade, and the market that they rest on."""

from collections.abc import Mapping
from typing import Any

MAX_YEARS = 30
"""The longest life of a trade. An expiry beyond it is far more likely a mistyped year."""

Terms = Mapping[str, Any]
"""A product's own terms, parsed, under the names of their columns."""
ByDate = float | tuple[float, ...]
"""A term that is the same on all dates, or has a value for each."""


class OfStartSpot(float):
    """A level that is this multiple of the spot on the start date."""


def by_date(term: ByDate, n_dates: int) -> tuple[float, ...]:
    return term if isinstance(term, tuple) else (term,) * n_dates


def from_date(term: ByDate, first: int) -> ByDate:
    """What is left of it once so many dates have passed."""
    return term[first:] if isinstance(term, tuple) else term
