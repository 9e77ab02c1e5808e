"""The kinds of value that a trade's terms have."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

MAX_YEARS = 30
"""The longest life of a trade. An expiry beyond it is far more likely a mistyped year."""

MAX_FUNDING_SPREAD = 0.2
"""Only a failing issuer pays as much. A larger number was most likely meant in percent."""

MAX_PARTICIPATION = 10.0
"""Ten times a payoff is beyond any note's gearing, so a larger number was meant in percent."""

Terms = Mapping[str, Any]
"""A product's own terms, parsed, under the names of their columns."""
ByDate = float | tuple[float, ...]
"""A term that is the same on all dates, or has a value for each."""


class OfStartSpot(float):
    """A level that is this multiple of the spot on the start date."""


class Price(float):
    """Money for one share, which a split changes."""

    def over(self: float, factor: float) -> "Price":
        return Price(self / factor)


def by_date(term: ByDate, n_dates: int) -> tuple[float, ...]:
    return term if isinstance(term, tuple) else (term,) * n_dates


def values_of(terms: Terms, kind: type[float]) -> Iterator[tuple[float, str]]:
    """Yield every value of this kind, in lists too, with the name of its term."""
    for name, term in terms.items():
        if name != "observation_dates":
            yield from ((value, name) for value in by_date(term, 1) if isinstance(value, kind))


def with_each(terms: Terms, kind: type[float], change: Callable[[float], float]) -> dict[str, Any]:
    """Return the terms with every value of this kind changed, in lists too."""

    def changed(term: Any) -> Any:
        if isinstance(term, tuple) and term and isinstance(term[0], float):
            return tuple(map(changed, term))
        return change(term) if isinstance(term, kind) else term

    return {name: changed(term) for name, term in terms.items()}
