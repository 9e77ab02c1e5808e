"""An option that starts later, on as many shares as a notional of 1 will then buy."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

from lovcli.products.payments import Payment
from lovcli.products.product import Deviation, Observations, Product


@dataclass(frozen=True, kw_only=True)
class PerStartSpot(Product):
    least_value = 0.0
    pays_in_shares = False

    on_one_share: Product

    @classmethod
    def of(cls, contract: Product) -> Self:
        times = {name: getattr(contract, name) for name in ("t", "start", "paid", "closes")}
        return cls(expiry=contract.expiry, **times, on_one_share=contract)

    def payments(self, paths: Observations) -> Iterator[Payment]:
        shares = 1 / paths.spot(self.start)
        for each in self.on_one_share.payments(paths):
            amount, value = (x if x is None else x * shares for x in (each.amount, each.value))
            yield each._replace(amount=amount, value=value)

    @property
    def is_watched_between_dates(self) -> bool:
        return self.on_one_share.is_watched_between_dates

    @property
    def as_european(self) -> Self | None:
        european = self.on_one_share.as_european
        return self.of(european) if european else None

    def smooth_range(self, spot: float, deviation: Deviation) -> float:
        return self.on_one_share.smooth_range(spot, deviation)
