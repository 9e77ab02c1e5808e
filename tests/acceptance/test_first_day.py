"""A trade struck at today's close is its twin of yesterday's, at the same spot, but for one day."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

import lovcli
from lovcli.risk.greeks import changes
from lovcli.risk.scenarios import repricing
from tests.acceptance.days import MIDDLE, MONDAY, NEAR, QUICK, SPOT, chain, model
from tests.products.test_one_payoff import ROWS

pytestmark = pytest.mark.slow

FRIDAY = MONDAY - dt.timedelta(3)
# Only a mean over the whole life counts the extra day, on which the spot stood still. That is one
# close in 86, or three calendar days in 126. Every other product must not differ at all.
ONE_DAY = {"asian": 0.02, "range_accrual": 0.02, "corridor_variance": 0.025, "variance_swap": 0.025}
ACCRUED_RHO = 1e-4 * 0.34 / 86  # a basis point over the life, on the one day that has accrued
SETTINGS = {"pricing": {"paths": 512, "spot_moves": [-0.2, -0.03, 0.2], "vol_moves": [0.05]}}
FIGURES = ["lov_price", "delta", "hedge_delta", "market_vega", "rho", "theta"]
OF_ONE_NAME = ["sticky_strike_gamma", "low", "high"]
RUNS = {"alone": {}, "basket": {"underlying": "SYNTHETIC;OTHER", "basket": "worst"}}


def twins(**more):
    """Today's trades, then yesterday's. Dates that are not daily are the same for both."""
    rows = []
    for row in ROWS:
        if "start_date" in row or "payment_date" in row:
            continue
        row = {"expiry": MIDDLE} | row | more
        if row.get("monitoring") == "weekly":
            row |= {"monitoring": None, "observation_dates": f"{NEAR};2025-11-21;{MIDDLE}"}
        if row["product"].endswith("swap"):  # so that its value is not a small difference
            row |= {"strike": 0.01, "vol_cap": None}
        rows.append(row)
    return pd.DataFrame([row | {"start_date": day} for day in (MONDAY, FRIDAY) for row in rows])


def history(*symbols):
    days = pd.bdate_range(end=MONDAY, periods=30)
    closes = [*SPOT + 8 * np.sin(np.arange(28)), SPOT, SPOT]
    return pd.concat([pd.DataFrame({"date": days, "close": closes, "symbol": s}) for s in symbols])


def marks(kind, monkeypatch):
    """The book's table, with a column for each row's P&L at each point of the ladder."""
    ladders = []

    def by_row(trades, scenarios):
        pnl = changes(trades, scenarios)
        names = [f"{next(iter(x.markets))} {n}" for n, x in enumerate(scenarios)]
        ladders.append(pd.DataFrame(pnl.mean(axis=1).T, trades.rows, names))
        return pnl

    monkeypatch.setattr(repricing, "changes", by_row)
    runs, symbols = model(), ["SYNTHETIC"]
    if kind == "basket":
        other = lovcli.fit(chain().assign(symbol="OTHER"), QUICK)
        runs, symbols = lovcli.Universe([runs, other], 0.6), [*symbols, "OTHER"]
    options = {"history": history(*symbols), "bounds": kind == "alone", "settings": SETTINGS}
    book = runs.book_tables(twins(**RUNS[kind]), "ladder", **options)["book"]
    return book, pd.concat(ladders).groupby(level=0).first()


@pytest.mark.parametrize("kind", RUNS)
def test_they_are_alike_in_price_greeks_ladder_and_bounds(kind, monkeypatch):
    book, ladder = marks(kind, monkeypatch)
    figures = book[FIGURES + OF_ONE_NAME * (kind == "alone")].join(ladder)
    assert len(ladder.columns) >= 3
    # The twins are on the same paths, so their errors cancel and are no part of the tolerance.
    today, yesterday = np.split(figures.to_numpy(float), 2)
    for product, one, other in zip(book["product"], today, yesterday, strict=False):
        assert other == pytest.approx(one, rel=ONE_DAY.get(product, 1e-4), abs=ACCRUED_RHO), product
    if kind == "alone":
        [today, yesterday] = book.query("product == 'asian'").eval("high - low")
        assert yesterday == pytest.approx(today, rel=0.05)
        assert today > 0
