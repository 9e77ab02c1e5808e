"""Changes to the market, as a user states them or as a past day made them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from lovcli.arrays import Floats
from lovcli.market import roots

MAX_STRESSES = (
    10_000  # forty years of daily moves; a book of exotics then takes some twenty minutes
)
SPOT_MOVES = (-0.9, 1.0)
"""The largest fall and the largest rise that a spot may be given, as shares of it."""


@dataclass(frozen=True)
class Shock:
    """One row of a file of scenarios. What is None does not move."""

    underlying: str | None = None
    """None for every name."""
    spot: float | None = None
    dividends: float | None = None
    """These two are relative: −0.1 is a fall of a tenth."""
    vol: float | None = None
    skew: float | None = None
    rate: float | None = None
    """These three are added: to every quoted vol, to the 25-delta put's less the call's, and to the
    continuous zero rate."""
    tenor: float | None = None
    """The years to the expiry at which those three hold. None for all."""
    vol_ratios: Callable[[Floats, Floats], Floats] | None = None
    """What a past day multiplied the vols by, given their years to expiry and their standard
    deviations from the forward. The vols then follow no skew stickiness."""


@dataclass(frozen=True)
class Stress:
    """Shocks that act together and at once. Then `days` pass, with the spots standing still."""

    name: str
    shocks: tuple[Shock, ...] = ()
    correlation: float = 0.0
    """Added to that of every pair."""
    days: int = 0
    """Calendar days."""

    def shocks_to(self, symbol: str) -> list[Shock]:
        return [x for x in self.shocks if roots.is_same(x.underlying or symbol, symbol)]


def factor(shocks: Sequence[Shock], field: str) -> float:
    """What the `spot` or the `dividends` are multiplied by."""
    return float(np.prod([1 + (getattr(shock, field) or 0.0) for shock in shocks]))


def added(shocks: Sequence[Shock], field: str, t: Floats) -> Floats:
    """What is added to the `vol`, the `skew` or the `rate` of each time to expiry.

    One underlying's rows with tenors make a curve. It is flat before the first tenor and linear
    between them. After the last it fades as 1/√t, as moves of implied vol roughly do.
    """
    total, curves = np.zeros(len(t)), dict[str | None, list[tuple[float, float]]]()
    for shock in shocks:
        if (size := getattr(shock, field)) is None:
            continue
        if shock.tenor is None:
            total += size
        else:
            curves.setdefault(shock.underlying, []).append((shock.tenor, size))
    for points in curves.values():
        tenors, sizes = np.array(sorted(points)).T
        total += np.interp(t, tenors, sizes) * np.sqrt(tenors[-1] / np.maximum(t, tenors[-1]))
    return total
