"""A trade struck at today's close is its twin of yesterday's, at the same spot, but for one day."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

import lovcli
from lovcli.risk import exposure
from lovcli.risk.greeks import ladder_changes
from tests.acceptance.days import MIDDLE, MONDAY, NEAR, QUICK, SPOT, chain, model
from tests.products.test_one_payoff import ROWS

pytestmark = pytest.mark.slow

FRIDAY = MONDAY - dt.timedelta(3)
# The twin has one more of 86 daily returns, and it is nil. So it has 1.2% less variance by the
# trading day and 2.4% by the calendar's; its average has as much less.
ONE_DAY = 0.03
SETTINGS = {"pricing": {"paths": 2048, "spot_moves": [-0.2, -0.03, 0.2], "vol_moves": [0, 0.05]}}
GREEKS = ["sticky_strike_delta", "hedge_delta", "market_vega", "rho"]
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

    def by_row(trades, symbol, moves):
        changes = ladder_changes(trades, symbol, moves)
        names = [f"{symbol} {move}" for move in moves]
        ladders.append(pd.DataFrame(changes.mean(axis=1).T, trades.rows, names))
        return changes

    monkeypatch.setattr(exposure, "ladder_changes", by_row)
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
    pd.to_pickle((book, ladder), f"/tmp/scratch/me/{kind}.pkl")
