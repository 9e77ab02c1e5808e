"""A new product is one class and one line of the registry, and then every feature serves it."""

import math
import shutil
from dataclasses import dataclass

import pandas as pd
import pytest

import lovcli
from lovcli.products.product import Product
from lovcli.products.registry import PRODUCTS
from tests.support import ROOT


@dataclass(frozen=True, kw_only=True)
class Straddle(Product):
    strike: float

    @classmethod
    def read(cls, row):
        return {"strike": row.level("strike")}

    @classmethod
    def describe(cls, terms):
        return f"straddle struck at {terms['strike']:g}"

    def payoff(self, at):
        yield self.at_expiry(abs(at.spot(self.t) - at.level(self.strike)))


@pytest.mark.slow
def test_it_is_read_priced_hedged_and_bounded(monkeypatch, tmp_path):
    monkeypatch.setitem(PRODUCTS, "straddle", Straddle)
    run = lovcli.Run(shutil.copytree(ROOT / "tests/fixtures/format_1/run", tmp_path / "run"))
    rows = {"product": ["straddle", None, None], "type": [None, "call", "put"]}
    contracts = pd.DataFrame(rows).assign(expiry="2025-10-17", strike=220, exercise="european")
    book = run.price(contracts, bounds=True)
    straddle, legs = book.iloc[0], book.iloc[1:].sum(numeric_only=True)
    assert abs(straddle["lov_price"] - legs["lov_price"]) < 4 * straddle["std_error"] + 0.03
    for greek in ("delta", "vega"):
        assert straddle[greek] == pytest.approx(legs[greek], rel=0.05)
    assert math.isfinite(straddle["high"] - straddle["low"])
