"""Options on the highest or the lowest spot."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

from lovcli.products.product import Deviation, Observations, Product
from lovcli.products.terms import Terms

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class Lookback(Product):
    """A call on the maximum or a put on the minimum.

    With no strike it floats: a call struck at the minimum, or a put struck at the maximum.
    """

    least_value = 0.0
    is_differentiable = True

    sign: int
    strike: float | None
    past_extreme: float | None = None
    """If there is none, the spot at the start counts."""

    @classmethod
    def from_terms(cls, terms: Terms) -> Self:
        schedule, sign = terms.schedule(), terms.sign()
        new = cls(
            **schedule, sign=sign, strike=terms.level("strike") if terms.has("strike") else None
        )
        field, best = ("running_max", max) if new.side > 0 else ("running_min", min)
        if not terms.starts_later and terms.has(field):
            return replace(new, past_extreme=terms.price(field))
        if not terms.is_seasoned:
            return new
        return replace(
            new, past_extreme=float(best([*terms.past_spots(field), terms.start_spot()]))
        )

    @property
    def side(self) -> int:
        return -self.sign if self.strike is None else self.sign

    def cash_flows(self, paths: Observations) -> "Tensor":
        if self.closes is None:
            height = self.side * paths.extreme(self.side, self.start, self.t)
        else:
            times = (self.start,) * (self.past_extreme is None) + self.closes
            spots = paths.fixings(times or (0.0,))
            height = spots.amax(dim=0) if self.side > 0 else -spots.amin(dim=0)
        if self.past_extreme is not None:
            height = height.clamp(min=self.side * self.past_extreme)
        strike = paths.spot(self.t) if self.strike is None else self.in_money(paths, self.strike)
        return self.at_expiry(paths, (height - self.side * strike).clamp(min=0))

    def smooth_range(self, spot: float, deviation: Deviation) -> float:
        """Gamma jumps where the spot takes over from the strike or from the extreme so far."""
        return self.range_among(spot, deviation, self.strike or 0.0, self.past_extreme or 0.0)
