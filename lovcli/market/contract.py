"""The terms of one of the user's contracts."""

import datetime as dt
import math
from dataclasses import dataclass
from typing import Literal

Product = Literal[
    "vanilla",
    "up_and_out",
    "down_and_out",
    "up_and_in",
    "down_and_in",
    "asian",
    "lookback",
    "range_accrual",
    "corridor_variance",
]
BARRIERS = ("up_and_out", "down_and_out", "up_and_in", "down_and_in")
CORRIDOR_PRODUCTS = ("range_accrual", "corridor_variance")


@dataclass(frozen=True)
class Contract:
    """Levels are in money, and NaN where the product has none. `sign` is +1 for a call."""

    expiry: dt.date
    t: float
    product: str
    sign: float
    strike: float
    american: bool = False
    barrier: float = math.nan
    lower: float = 0.0
    upper: float = math.inf
    closes: tuple[float, ...] | None = None
    """The times of the daily closes that are monitored, or None if monitoring is continuous."""
    quantity: float = 1.0
