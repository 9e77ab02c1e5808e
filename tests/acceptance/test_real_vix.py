"""SPX and VIX of one day, with default settings."""

import runpy

import numpy as np
import pandas as pd
import pytest

import lovcli
from benchmarks.raw_payoffs import raw_payoff_errors
from lovcli.localvol.pde.prices import pde_prices
from lovcli.runs.store.fitted import read_local_vol
from lovcli.runs.store.reader import read_run
from tests.acceptance.commands import run, summary_of
from tests.support import option_grid

DAY = "2023-02-15"


@pytest.fixture(scope="module")
def fitted(market_data, tmp_path_factory):
    run_dir, chains = tmp_path_factory.mktemp("vix"), market_data / "chains"
    run(chains / f"SPX_{DAY}.csv", run_dir, "--vix-options", chains / f"VIX_{DAY}.csv")
    return run_dir


def test_vix_options_are_fitted_with_spx_held(market_data, fitted):
    scorer = runpy.run_path(market_data / "score_vix.py")
    counted = scorer["counted_quotes"](pd.read_csv(market_data / "chains" / f"VIX_{DAY}.csv"))
    prices = pd.read_csv(fitted / "vix_prices.csv")
    assert scorer["score"](counted, prices)["rms"] <= 2.5
    assert scorer["score"](counted, prices, "lv_price")["rms"] > 5
    assert summary_of(fitted)["price"]["inside"] >= 0.99


def test_spx_options_from_raw_payoffs_agree_with_the_surface(fitted):
    # Vol falls with the strike, so 1.5 of the spot's own deviations are two of that call's.
    errors = raw_payoff_errors(fitted, n_batches=3).loc[:, :1.5]
    assert errors.abs().max(axis=None) < 0.15


def test_a_variance_swap_matches_its_replication_from_the_vanillas(fitted):
    swap = {"product": "variance_swap", "strike": 0, "expiry": "2023-03-17", "monitoring": "daily"}
    found, t = lovcli.Run(fitted).price(pd.DataFrame([swap])).iloc[0], 30 / 365
    local_vol = read_local_vol(read_run(fitted))
    strikes = local_vol.carry.spot * np.exp(np.linspace(-3, 1, 4001))
    prices = pde_prices(local_vol, option_grid([t], strikes, american=False)).price.reshape(2, -1)
    replicated = 2 / t * np.trapezoid(prices.min(axis=0) / strikes**2, strikes)
    assert [found["lv_price"], found["lov_price"]] == pytest.approx([replicated] * 2, rel=0.01)
