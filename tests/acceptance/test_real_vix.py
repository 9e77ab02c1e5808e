"""SPX and VIX of one day, with default settings."""

import runpy

import numpy as np
import pandas as pd
import pytest

import lovcli
from benchmarks.raw_payoffs import raw_payoff_errors
from lovcli.localvol.pde.prices import pde_prices
from lovcli.runs.store.reader import read_local_vol, read_run
from tests.acceptance.commands import run, summary_of
from tests.support import option_grid

DAY = "2023-02-15"
OTHERS = [
    ("pairs/SPX_2019-12-20.csv", "pairs/VIX_2019-12-20.csv"),
    ("pairs/SPX_2025-08-18.csv", "pairs/VIX_2025-08-18.csv"),
    ("chains/SPX_2026-08-21.csv.gz", "chains/VIX_2026-08-21.csv"),
]
EXOTICS = pd.DataFrame(
    [
        {"product": "cliquet", "monitoring": "monthly", "local_cap": "2%", "global_floor": "0"},
        {"product": "up_and_out", "type": "call", "strike": "100%", "barrier": "110%"},
        {"product": "vanilla", "type": "call", "strike": "100%", "start_date": "2023-04-17"},
    ]
).assign(expiry="2023-06-15")

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def fitted(market_data, tmp_path_factory):
    run_dir, chains = tmp_path_factory.mktemp("vix"), market_data / "chains"
    run(chains / f"SPX_{DAY}.csv", run_dir, "--vix-options", chains / f"VIX_{DAY}.csv")
    return run_dir


def check_the_fit(market_data, vix_chain, run_dir):
    scorer = runpy.run_path(market_data / "score_vix.py")
    counted = scorer["counted_quotes"](pd.read_csv(market_data / vix_chain))
    prices = pd.read_csv(run_dir / "vix_prices.csv")
    score = scorer["score"](counted, prices)
    assert score["inside"] >= 0.85
    assert score["rms"] <= 1.2
    assert scorer["score"](counted, prices, "lv_price")["rms"] > 5
    assert (prices["future_slope"] < 0).all()
    assert summary_of(run_dir)["price"]["inside"] >= 0.99


def test_vix_options_are_fitted_with_spx_held(market_data, fitted):
    check_the_fit(market_data, f"chains/VIX_{DAY}.csv", fitted)


@pytest.mark.parametrize(("chain", "vix"), OTHERS)
def test_so_are_those_of_other_days(market_data, run_dir, chain, vix):
    run(market_data / chain, run_dir, "--vix-options", market_data / vix)
    check_the_fit(market_data, vix, run_dir)


@pytest.mark.usefixtures("without_greeks")
def test_another_seed_gives_the_same_exotics(market_data, fitted):
    chain, vix = (market_data / "chains" / f"{name}_{DAY}.csv" for name in ("SPX", "VIX"))
    first = lovcli.Run(fitted).price(EXOTICS)
    second = lovcli.fit(chain, {"seed": 1}, vix_options=vix).price(EXOTICS)
    assert list(second["lov_price"]) == pytest.approx(list(first["lov_price"]), rel=0.01)
    assert (first["lov_price"] / first["lv_price"])[:2].min() > 1.05


def test_the_books_model_delta_of_a_future_is_its_reported_slope(fitted):
    futures = pd.read_csv(fitted / "vix_prices.csv").drop_duplicates("expiry").iloc[[0, 4, 5]]
    book = lovcli.Run(fitted).price(futures[["expiry"]].assign(product="vix_future"))
    one_percent = summary_of(fitted)["localvol"]["spot"] / 100
    delta, error = (one_percent * book[f"model_delta{s}"].to_numpy() for s in ("", "_std_error"))
    slack = 4 * np.hypot(error, futures["future_slope_std_error"].to_numpy())
    assert (np.abs(delta - futures["future_slope"].to_numpy()) < slack).all()
    assert (delta < -slack).all()


def test_spx_options_from_raw_payoffs_agree_with_the_surface(fitted):
    # Vol falls with the strike, so 1.5 of the spot's own deviations are two of that call's.
    errors = raw_payoff_errors(fitted, n_batches=6).loc[:, :1.5]
    assert errors.abs().max(axis=None) < 0.15


def test_a_variance_swap_matches_its_replication_from_the_vanillas(fitted):
    swap = {"product": "variance_swap", "strike": 0, "expiry": "2023-03-17", "monitoring": "daily"}
    found, t = lovcli.Run(fitted).price(pd.DataFrame([swap])).iloc[0], 30 / 365
    local_vol = read_local_vol(read_run(fitted))
    strikes = local_vol.carry.spot * np.exp(np.linspace(-3, 1, 4001))
    prices = pde_prices(local_vol, option_grid([t], strikes, american=False)).price.reshape(2, -1)
    replicated = 2 / t * np.trapezoid(prices.min(axis=0) / strikes**2, strikes)
    assert [found["lv_price"], found["lov_price"]] == pytest.approx([replicated] * 2, rel=0.01)
