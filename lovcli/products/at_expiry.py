"""What a contract pays at the close of its expiry, from its own payoff and without torch."""

from typing import Any, cast

import numpy as np

from lovcli.market.fixings import Market
from lovcli.products.payments import Paid
from lovcli.products.product import Observations, Product


def final_payments(contract: Product, market: Market) -> list[Paid]:
    """Of a contract that has no time left. Its past is in its fields, and the rest is the spot."""
    path, paid = cast(Observations, _LastClose(market.spot)), []
    for payment in contract.payments(path):
        if amount := payment.present_value(path).item():
            paid.append(Paid(market.date_at(payment.t), payment.kind, amount))
    return paid


class _Array(np.ndarray[Any, Any]):
    """An array under the names that torch gives to the methods that payoffs use."""

    def clamp(self, min: Any = None, max: Any = None) -> Any:
        return self.clip(min, max)

    def sum(self, dim: int) -> Any:  # type: ignore[override]
        return np.add.reduce(self, dim)

    def amax(self, dim: int) -> Any:
        return self.max(dim)

    def __getattr__(self, name: str) -> Any:
        """Those that numpy has as functions of the same name, such as log and minimum."""
        if not isinstance(function := getattr(np, name, None), np.ufunc):
            raise AttributeError(name)
        return lambda *others: function(self, *others)


class _LastClose:
    """`Observations` of one path on which no time passes."""

    def __init__(self, spot: float) -> None:
        self._spot = spot

    def spot(self, t: float) -> Any:
        return self.fixings((t,))[0]

    def fixings(self, times: tuple[float, ...]) -> Any:
        return np.full((len(times), 1), self._spot).view(_Array)

    def log_returns(self, times: tuple[float, ...]) -> Any:
        return 0 * self.fixings(times[1:])

    def pay(self, amount: Any, t: float) -> Any:
        return amount

    def reached(self, side: int, level: float, times: tuple[float, ...]) -> Any:
        return 1.0 * (side * (self.fixings(times) - level) >= 0)

    def stayed_between(self, lower: float, upper: float, *when: Any) -> Any:
        return 0 * self.spot(0.0) + (lower < self._spot < upper)

    def extreme(self, side: int, start: float, end: float) -> Any:
        return self.spot(0.0)

    def _nothing(self, *terms: Any, **more: Any) -> Any:
        return 0 * self.spot(0.0)

    chance_untouched = stayed_between
    one_at_the_touch = time_integral = time_inside = variance_inside = _nothing
