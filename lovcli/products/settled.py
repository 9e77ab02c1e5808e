"""What is left of a contract whose outcome is known."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from lovcli.products.product import Observations, Product
from lovcli.products.terms import Terms

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class Settled(Product):
    """Pays a known amount, which is mostly nothing, on the payment date."""

    is_fixed_by_smiles = True

    amount: float = 0.0

    @classmethod
    def from_terms(cls, terms: Terms) -> Self:
        """A contract that has expired."""
        if terms.date("payment_date", terms.expiry) > terms.today:
            raise terms.refuse("payment_date", "It has expired but not paid: book it as cash")
        return cls(expiry=terms.expiry, t=0.0, status="expired")

    @classmethod
    def of(cls, contract: Product, status: str, amount: float = 0.0, now: bool = False) -> Self:
        paid = None if now else contract.paid or contract.t
        return cls(expiry=contract.expiry, t=0.0, paid=paid, status=status, amount=amount)

    def cash_flows(self, paths: Observations) -> "Tensor":
        return self.at_expiry(paths, 0 * paths.spot(0.0) + self.amount)
