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

    def fixings(self, times):
        return torch.stack([self.spot(t) for t in times])

    def log_returns(self, times):
        return self.fixings(times).log().diff(dim=0)

    def reached(self, side, level, times):
        return (side * (self.fixings(times) - level) >= 0).float()

    def stayed_between(self, lower, upper, times):
        return (1 - self.reached(-1, lower, times) - self.reached(1, upper, times)).prod(dim=0)
