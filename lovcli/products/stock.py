"""The underlying itself."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

from lovcli.products.payments import Payment
from lovcli.products.product import Deviation, Observations, Product
from lovcli.products.row import Row
from lovcli.products.seasoning import Seasoning
from lovcli.readers.books.terms import Terms

# The pricers give no Greeks to a contract without time left, and extra steps to the first tenth of
# a year if one is shorter than that. This life avoids both, and has no bearing on the value.
_NOMINAL_LIFE = 0.1


@dataclass(frozen=True, kw_only=True)
class Stock(Product):
    """One share, which can be sold for the spot now."""

    least_value = 0.0
    has_expiry = False
    is_path_dependent = False
    is_fixed_by_smiles = True

    @classmethod
    def read(cls, row: Row) -> Terms:
        if row.starts_later:
            raise row.refuse("start_date", "Stock is held from today or earlier")
        return {}

    @classmethod
    def describe(cls, terms: Terms) -> str:
        return "stock"

    @classmethod
    def from_trade(cls, trade: Seasoning) -> Self:
        return cls(expiry=trade.today, t=_NOMINAL_LIFE)

    def payments(self, paths: Observations) -> Iterator[Payment]:
        spot = paths.spot(0.0)
        yield Payment("expiry", 0.0, spot, value=spot)

    def smooth_range(self, spot: float, deviation: Deviation) -> float:
        """It never bends, and a wide bump keeps rounding out of its gamma."""
        return 1.0
