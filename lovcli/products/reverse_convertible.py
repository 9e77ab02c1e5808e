"""Notes that pay fixed coupons, for a principal that falls with the spot."""

from collections.abc import Iterator
from typing import Self

from lovcli.products import sentence
from lovcli.products.note import Note
from lovcli.products.payments import Payment
from lovcli.products.product import Observations
from lovcli.products.row import Row
from lovcli.products.seasoning import Seasoning
from lovcli.readers.books.terms import Terms, by_date, from_date


class ReverseConvertible(Note):
    """Pays `coupon` on each date, whatever the spot, and then its principal."""

    @classmethod
    def read(cls, row: Row) -> Terms:
        terms = cls.read_note(row)
        if terms["monitoring"] == "daily":
            raise row.refuse(
                "monitoring", "It dates the coupons. A knock-in's is barrier_monitoring"
            )
        return terms

    @classmethod
    def describe(cls, terms: Terms) -> str:
        coupon = sentence.each(terms["coupon"], sentence.percent)
        return f"reverse convertible paying {coupon} a date, {cls.describe_principal(terms)}"

    @classmethod
    def from_trade(cls, trade: Seasoning) -> Self:
        past = [date for date in trade.past_dates if date < trade.trade.expiry]
        for date, paid in zip(past, by_date(trade["coupon"], len(past)), strict=False):
            trade.record(date, "coupon", paid)
        coupon = from_date(trade["coupon"], len(past))
        return cls(**trade.times(), **cls.principal(trade), coupon=coupon).given_its_knock_in(trade)

    def payments(self, paths: Observations) -> Iterator[Payment]:
        certain, times = 0 * paths.spot(0.0) + 1, self.payment_times
        for t, coupon in zip(times, by_date(self.coupon, len(times)), strict=True):
            yield Payment("coupon", t, coupon * certain)
        yield self.at_expiry(self.repaid(paths), certain)
