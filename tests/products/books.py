"""Books written as rows, in Black and Scholes's world: spot 100, vol 30%, rate 5%."""

import numpy as np
import pandas as pd
import torch

from lovcli.market.fixings import Market
from lovcli.market.settings import InputSettings
from lovcli.pricing.book import price_contracts
from lovcli.products.book import read_book
from tests.support import facts, flat, model_on, pricer_factory

YEAR = "2026-09-15"
CALL = {"type": "call", "strike": 100}
ZERO = {"sensitivity": {"kind": "zero"}}


def read(*rows, closes=None, spot=100.0, input=None, quoted=False, **chain):
    table = pd.DataFrame([{"expiry": YEAR} | row for row in rows], dtype=object)
    market = Market(facts(exercise="european", spot=spot, **chain), spot, closes)
    return read_book(table, InputSettings(**input or {}), market, quoted)


def price(book, local_vol=None, model=ZERO, **settings):
    local_vol = local_vol or flat()
    return price_contracts(
        book.contracts, pricer_factory(local_vol, model_on(local_vol, model), **settings)
    )


def history(dates, spots):
    table = pd.DataFrame({"date": dates, "close": spots, "traded": spots})
    return table.assign(log_return=np.log(table["close"]).diff(), split=1.0, doubt="")


class KnownPath:
    """What follows from `spot` on one path that is known."""

    def funded(self, spread):
        return self

    def sharpness(self, times):
        return None

    def fixings(self, times):
        return torch.stack([self.spot(t) for t in times])

    def log_returns(self, times):
        return self.fixings(times).log().diff(dim=0)

    def reached(self, side, level, times):
        return (side * (self.fixings(times) - level) >= 0).to(self.spot(0.0).dtype)

    def stayed_between(self, lower, upper, times):
        return (1 - self.reached(-1, lower, times) - self.reached(1, upper, times)).prod(dim=0)


class OnePath(KnownPath):
    """One path, undiscounted, that stands still between the times for which it has a spot."""

    def __init__(self, spots):
        self.spots = spots

    def spot(self, t):
        return torch.tensor([self.spots[t]], dtype=torch.float64)

    def between(self, start, end):
        return tuple(t for t in self.spots if start <= t <= end)

    def pay(self, amount, t):
        return amount

    def chance_untouched(self, lower, upper, start, end):
        return self.stayed_between(lower, upper, self.between(start, end))

    def one_at_the_touch(self, lower, upper, start, end, delay):
        return 1 - self.chance_untouched(lower, upper, start, end)

    def extreme(self, side, start, end):
        return side * (side * self.fixings(self.between(start, end))).amax(dim=0)

    def variance_inside(self, lower, upper, start, end):
        times = self.between(start, end)
        spots = self.fixings(times[:-1])
        return (self.log_returns(times) ** 2 * ((lower <= spots) & (spots <= upper))).sum(dim=0)
