"""What is left of a contract whose outcome is known."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

from lovcli.products.payments import Kind, Payment
from lovcli.products.product import Observations, Product
from lovcli.products.row import Row
from lovcli.products.seasoning import Seasoning
from lovcli.readers.books.terms import Terms


@dataclass(frozen=True, kw_only=True)
class Settled(Product):
    """Pays a known amount, which is mostly nothing, on the payment date.

    As a trade's product, it stands for a row that had expired and does not tell what it paid.
    """

    is_fixed_by_smiles = True

    amount: float = 0.0
    kind: Kind = "expiry"

    @classmethod
    def read(cls, row: Row) -> Terms:
        return {}

    @classmethod
    def describe(cls, terms: Terms) -> str:
        return "contract that has ended"

    @classmethod
    def from_trade(cls, trade: Seasoning) -> Self:
        return cls(**trade.times(), amount=math.nan)

    @classmethod
    def of(cls, contract: Product, status: str, amount: float = 0.0) -> Self:
        paid = contract.paid or contract.t
        return cls(expiry=contract.expiry, t=0.0, paid=paid, status=status, amount=amount)

    def payments(self, paths: Observations) -> Iterator[Payment]:
        yield self.at_expiry(0 * paths.spot(0.0) + self.amount)._replace(kind=self.kind)
