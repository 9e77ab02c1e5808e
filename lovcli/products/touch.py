"""A fixed payment if the spot touches a level, or if it never does."""

import math
from typing import TYPE_CHECKING

from lovcli.products.knock import Knock
from lovcli.products.product import Observations, Product
from lovcli.products.settled import Settled
from lovcli.products.terms import Terms

if TYPE_CHECKING:
    from torch import Tensor


class Touch(Knock):
    """The prize is 1. The level is `barrier`, on the side that it began; or a corridor."""

    pays_in_shares = False
    is_differentiable = True

    @classmethod
    def from_terms(cls, terms: Terms) -> Product:
        schedule = terms.schedule()
        if terms.has("barrier") or not (terms.has("lower") or terms.has("upper")):
            level = terms.level("barrier")
            # A column that tells its past leaves today's spot to tell its side.
            needs_start = terms.has("start_spot") or not terms.has("barrier_hit")
            began = (
                terms.start_spot() if needs_start and not terms.starts_later else terms.market.spot
            )
            lower, upper = (0.0, level) if terms.as_of_today(level) >= began else (level, math.inf)
        else:
            lower, upper = terms.corridor()
        return cls(**schedule, lower=lower, upper=upper).given_its_past(terms)

    def prize(self, paths: Observations) -> "Tensor":
        return 0 * paths.spot(0.0) + 1

    def once_in(self) -> Settled:
        return Settled.of(self, "knocked_in", amount=1.0)


class OneTouch(Touch):
    knocks_in = True


class NoTouch(Touch):
    knocks_in = False
