"""What `localvol` says of the rates, and what it leaves alone where the quotes show nothing."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from tests.acceptance.commands import fit_local_vol, refusal, setting, succeed, write_csv
from tests.market.synthetic import EXPIRIES, TODAY, make_chain

QUICKLY = setting("localvol.attribution=false")
CURVE = setting("market.rates=[{years: 0.25, rate: 0.03}, {years: 1, rate: 0.04}]")


def black_chain(zero_rate=lambda t: 0.05, move=0.0):
    """European at 30%, a cent wide, with a move of that size in its second period."""
    days, strike, sign = np.meshgrid([46, 109, 200, 365], np.arange(80, 130, 5), [1, -1])
    days, strike, sign = days.ravel(), strike.ravel(), sign.ravel()
    t = days / 365
    discount, deviation = np.exp(-zero_rate(t) * t), np.sqrt(0.09 * t + move**2 * (days > 46))
    d = np.log(100 / discount / strike) / deviation + deviation / 2
    price = sign * (100 * norm.cdf(sign * d) - discount * strike * norm.cdf(sign * (d - deviation)))
    terms = {"expiry": [TODAY + dt.timedelta(int(n)) for n in days], "strike": strike}
    chain = pd.DataFrame(terms | {"bid": price - 0.005, "ask": price + 0.005}).round(4)
    facts = {"symbol": "ACME", "quote_date": TODAY, "spot": 100, "exercise": "european"}
    return chain.assign(type=np.where(sign > 0, "call", "put"), **facts)


@pytest.fixture
def fitted(tmp_path, run_dir):
    def fit(chain, *flags):
        path = write_csv(chain, tmp_path / "chain.csv")
        return fit_local_vol(path, run_dir, *QUICKLY, *flags)["localvol"]

    return fit


def test_a_spot_that_parity_confirms_stays_without_a_rate(fitted):
    fit = fitted(black_chain(lambda t: 0.07))
    assert (fit["spot"], fit["warnings"]) == (pytest.approx(100, abs=1e-3), [])


@pytest.mark.parametrize("move", [0.0, 0.1])
def test_earnings_have_the_size_that_the_expiries_show(fitted, move):
    [event] = fitted(black_chain(move=move), "--earnings", "2026-05-05")["earnings"]
    assert (event["implied_move"], event["size"]) == (pytest.approx(move, abs=0.01), "fitted")


def test_a_curve_under_the_options_own_is_named_and_a_spread_mends_it(fitted, run_dir):
    def funded(t):
        within = t.clip(0.25, 1)
        return np.interp(within, [0.25, 1], [0.0075, 0.04]) / within + 0.006

    [warning] = fitted(black_chain(funded), *CURVE)["warnings"]
    assert "4.60% to the last expiry, against the given 4.00%" in warning
    fit = succeed("localvol", "--run-dir", run_dir, *setting("market.carry=spread"))["localvol"]
    assert (fit["inside"], fit["warnings"]) == (1, [])
    assert fit["rate_spread"] == pytest.approx(0.006, abs=5e-5)
    by_expiry = pd.DataFrame(fit["carry_by_expiry"])
    assert by_expiry.rate.to_numpy() == pytest.approx(funded(by_expiry.t.to_numpy()), abs=5e-5)


def test_a_spread_keeps_the_shape_of_the_curve(fitted):
    fit = fitted(black_chain(), *CURVE, *setting("market.carry=spread"))
    first, *_, last = (row["rate"] for row in fit["carry_by_expiry"])
    assert last - first == pytest.approx(0.01, abs=1e-5)


def test_a_spread_needs_a_curve(tmp_path, run_dir):
    succeed("ingest", write_csv(black_chain(), tmp_path / "chain.csv"), "--run-dir", run_dir)
    assert "--rates" in refusal("localvol", "--run-dir", run_dir, *setting("market.carry=spread"))


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (setting("market.carry=fixed"), "5.00% to the last expiry, against the given 4.00%"),
        ((), "imply a rate of 5.00% against a yield of"),
    ],
)
def test_a_flat_rate_that_the_options_contradict_is_named(fitted, flags, said):
    assert said in fitted(black_chain(), "--rate", "4%", *flags)["warnings"][0]


@pytest.mark.parametrize(("flags", "is_open"), [((), True), (("--rate", 0.016), False)])
def test_wide_quotes_cannot_tell_the_rate_from_the_yield(fitted, flags, is_open):
    chain = make_chain(rate=0.016, carry=0.015, expiries=EXPIRIES[1:])
    fit = fitted(chain.assign(bid=0.97 * chain.bid, ask=1.03 * chain.ask), *flags)
    assert any("cannot tell the rate from the yield" in w for w in fit["warnings"]) == is_open


@pytest.mark.slow
def test_apple_in_2019_cannot_tell_them_apart(market_data, run_dir):
    chain = market_data / "public_files" / "cboe_aapl_20190823.dat"
    assert "cannot tell" in fit_local_vol(chain, run_dir, *QUICKLY)["localvol"]["warnings"][0]


@pytest.mark.slow
def test_spx_is_funded_above_treasuries(market_data, run_dir):
    flags = setting("filters.monthly_only=true", "filters.max_days=200")
    flags += [*QUICKLY, "--rates", market_data / "rates" / "treasury_2026.csv"]
    fit = fit_local_vol(market_data / "chains" / "SPX_2026-08-21.csv.gz", run_dir, *flags)
    assert "4.51% to the last expiry, against the given 3.91%" in fit["localvol"]["warnings"][0]
    fit = succeed("localvol", "--run-dir", run_dir, *setting("market.carry=spread"))
    assert fit["localvol"]["inside"] > 0.999


def test_a_special_dividend_is_not_in_the_forwards(market_data, run_dir):
    folder = market_data / "cases" / "chains"
    flags = ["--dividends", folder / "special_div.csv", *setting("market.exercise=european")]
    fit = fit_local_vol(folder / "special_div_chain.csv", run_dir, *QUICKLY, *flags)["localvol"]
    assert (fit["inside"], fit["spot"]) == (1, pytest.approx(100, abs=0.01))
