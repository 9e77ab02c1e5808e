"""SPX and VIX of one day, with default settings."""

import runpy

import pandas as pd
import pytest

from benchmarks.raw_payoffs import raw_payoff_errors
from tests.acceptance.commands import run, summary_of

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
