"""Payments: those that a product may still make, and those that a trade has made."""

import datetime as dt
from typing import TYPE_CHECKING, Literal, NamedTuple

if TYPE_CHECKING:
    from torch import Tensor

    from lovcli.products.product import Observations

Kind = Literal["coupon", "call", "rebate", "expiry"]


class Payment(NamedTuple):
    """One payment that is still to come, on each path: the tensors are (paths,)."""

    kind: Kind
    t: float
    """When it is paid. If that depends on the path, the latest that it can be."""
    amount: "Tensor | None"
    """Undiscounted, and zero where it is not paid. None if only its value is known."""
    chance: "Tensor | None" = None
    """That it is paid, if that is not simply where the amount is other than zero."""
    value: "Tensor | None" = None
    """Today's, if that is not the amount discounted from `t`."""

    def present_value(self, paths: "Observations") -> "Tensor":
        if self.value is not None:
            return self.value
        assert self.amount is not None
        return paths.pay(self.amount, self.t)

    def probability(self, paths: "Observations") -> "Tensor":
        return (self.present_value(paths) != 0) * 1.0 if self.chance is None else self.chance


class Paid(NamedTuple):
    """One payment that has been made, by one contract."""

    date: dt.date | None
    """None for a rebate on a hit that the row reports without its day."""
    kind: Kind
    amount: float
    """NaN if it rests on a fixing that is not known."""
