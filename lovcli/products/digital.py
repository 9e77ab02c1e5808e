"""A fixed payment if the spot ends past a strike."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

from lovcli.products import sentence
from lovcli.products.payments import Payment
from lovcli.products.product import Observations, Option, Product
from lovcli.products.row import Row
from lovcli.products.seasoning import Seasoning
from lovcli.products.vanilla import check_forward_strike
from lovcli.readers.books.terms import Terms

# Of the call spread that replicates it, in standard deviations. The spread's bias goes as the
# square of this, and is under a ten-thousandth of the payment.
_HALF_WIDTH = 0.02


@dataclass(frozen=True, kw_only=True)
class Digital(Product):
    """Pays 1 if the spot ends above the strike (a call) or below it (a put)."""

    least_value = 0.0
    is_path_dependent = False
    pays_in_shares = False

    sign: int
    strike: float

    @classmethod
    def read(cls, row: Row) -> Terms:
        option = row.option()
        check_forward_strike(row, option["strike"])
        return option

    @classmethod
    def describe(cls, terms: Terms) -> str:
        return f"digital {sentence.call_or_put(terms)} that pays 1"

    @classmethod
    def from_trade(cls, trade: Seasoning) -> Self:
        return cls(**trade.times(), sign=trade["sign"], strike=trade.level("strike"))

    def payments(self, paths: Observations) -> Iterator[Payment]:
        times = (self.start, self.t) if self.start else (self.t,)
        misses = paths.reached(-self.sign, self.absolute_level(paths, self.strike), times)[-1]
        yield self.at_expiry(1 - misses)

    @property
    def is_fixed_by_smiles(self) -> bool:
        return not self.start

    def replication(self, deviation: float) -> Sequence[tuple[float, Option]]:
        if self.start:
            return ()
        half = self.sign * _HALF_WIDTH * deviation * self.strike
        return [
            (side / abs(2 * half), Option(self.t, self.strike - side * half, self.sign))
            for side in (1, -1)
        ]
