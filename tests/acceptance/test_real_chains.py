"""Default settings on real chains, judged by the scorer that comes with them."""

import runpy

import pandas as pd
import pytest

import lovcli
from tests import quantlib
from tests.acceptance.commands import (
    KEY,
    price_book,
    prices_of,
    run,
    setting,
    succeed,
    summary_of,
    write_csv,
)

FRONT = "AMZN_2026-08-21_front"
CENT = 0.01
LOCAL_VOL = {
    "localvol": {"attribution": False},
    "model": {"sensitivity": {"kind": "zero"}},
    "pricing": {"greeks": False},
}


@pytest.fixture(scope="module")
def scorer(market_data):
    return runpy.run_path(market_data / "score.py")


@pytest.fixture(scope="module")
def share_inside(market_data, scorer):
    def share_inside(name, run_dir, european=False):
        chain = pd.read_csv(market_data / "chains" / f"{name}.csv")
        counted = scorer["counted_quotes"](chain, european)
        return scorer["score"](counted, prices_of(run_dir), "lov_price")["all"]

    return share_inside


@pytest.fixture(scope="module")
def front(market_data, tmp_path_factory):
    run_dir = tmp_path_factory.mktemp("front")
    # Local vol has every quote inside, so by default there would be nothing to train.
    run(market_data / "chains" / f"{FRONT}.csv", run_dir, *setting("calibration.always_train=true"))
    return run_dir


def test_the_front_expiries_are_fitted_by_a_network_that_trained(front, share_inside):
    assert share_inside(FRONT, front) >= 0.99
    training = pd.read_csv(front / "training.csv")
    assert len(training) > 1
    assert training["sensitivity"].iloc[-1] > 0


def test_on_a_real_surface_lov_fits_puts_that_local_vol_cannot(front, run_dir, tmp_path):
    """Local vol alone passes every other test here, so path dependence is planted in this one."""
    planted = setting("model.sensitivity.kind=tanh", "model.sensitivity.amplitude=0.45")
    listed = write_csv(prices_of(front)[KEY], tmp_path / "listed.csv")
    true, carry = price_book(front, listed, *planted), summary_of(front)["localvol"]
    chain = true[KEY].assign(bid=true["lov_price"] - 0.01, ask=true["lov_price"] + 0.01)
    flags = ("--symbol", "PLANTED", "--date", "2026-08-21", "--spot", carry["spot"])
    method = ("--rate", carry["rate"], *setting("localvol.fit_to=calls"))
    price = run(write_csv(chain, tmp_path / "planted.csv"), run_dir, *flags, *method)["price"]
    assert 1 - price["inside"] < (1 - price["lv_inside"]) / 2 > 0.02


def test_standard_errors_are_under_a_cent_and_match_the_spread_over_seeds(front):
    draws = [prices_of(front)]
    for seed in range(1, 6):
        succeed("price", "--run-dir", front, "--seed", seed)
        draws.append(prices_of(front))
    by_quote = pd.concat(draws).groupby(level=0)
    assert by_quote["std_error"].max().max() <= CENT
    claimed = pd.concat(draws)["std_error"].pow(2).mean() ** 0.5
    # Quotes share their paths, so allow what one quote's five degrees of freedom would need.
    assert 0.2 < by_quote["lov_price"].var().mean() ** 0.5 / claimed < 2


def test_quantlib_gives_the_local_vol_prices_from_the_exported_tables(front):
    tables = (pd.read_parquet(front / name) for name in ("localvol.parquet", "curve.parquet"))
    engine = quantlib.finite_differences(quantlib.exported_process(*tables), 400, 400)
    quotes = prices_of(front).iloc[::7]
    theirs = [
        quantlib.vanilla(row.t, row.strike, 1 if row.type == "call" else -1, True, engine).NPV()
        for row in quotes.itertuples()
    ]
    assert list(quotes["lv_price"]) == pytest.approx(theirs, abs=2 * CENT)


@pytest.mark.parametrize(
    ("name", "least"),
    [
        ("AMZN_2026-08-21", 0.99),
        ("PLTR_2026-08-21", 0.99),
        ("AMD_2023-08-18", 0.99),
        ("NFLX_2026-08-21", 0.99),
        ("AMZN_2026-07-16", 0.984),
    ],
)
def test_a_whole_chain_is_fitted(market_data, share_inside, run_dir, name, least):
    summary = run(market_data / "chains" / f"{name}.csv", run_dir)
    assert share_inside(name, run_dir) >= least
    assert summary["localvol"]["inside_of_consistent"] >= 0.993


def test_a_dividend_payer_is_fitted(market_data, share_inside, run_dir):
    chains = market_data / "chains"
    run(chains / "AAPL_2025-10-06.csv", run_dir, "--dividends", chains / "AAPL_dividends.csv")
    assert share_inside("AAPL_2025-10-06", run_dir) >= 0.982


def test_a_european_index_is_fitted(market_data, share_inside, run_dir):
    run(market_data / "chains" / "SPXW_2019-06-26.csv", run_dir)
    assert share_inside("SPXW_2019-06-26", run_dir, european=True) >= 0.999


def test_strikes_withheld_from_the_fit_are_priced_inside(market_data, scorer, run_dir, tmp_path):
    chain = pd.read_csv(market_data / "chains" / "AMZN_2026-08-19.csv")
    is_withheld = chain.groupby("expiry")["strike"].rank(method="dense") % 3 == 2
    run(write_csv(chain[~is_withheld], tmp_path / "seen.csv"), run_dir)
    counted = scorer["counted_quotes"](chain)
    withheld = counted[is_withheld[counted.index]]
    priced = price_book(run_dir, write_csv(withheld[KEY], tmp_path / "withheld.csv"))
    assert scorer["score"](withheld, priced, "lov_price")["all"] >= 0.98


def test_a_stocks_history_moves_its_puts_and_the_surface_follows(
    market_data, share_inside, run_dir
):
    closes = market_data / "history" / "AMZN_closes.csv"
    summary = run(market_data / "chains" / f"{FRONT}.csv", run_dir, "--history", closes)
    assert summary["calibrate"]["surface_refitted"]
    assert summary["price"]["max_shift"] > 0.1
    assert share_inside(FRONT, run_dir) >= 0.995


@pytest.mark.slow
def test_a_chain_that_ends_just_after_earnings_has_the_whole_chains_long_end(market_data):
    """Carried on, its last interval would put the vol 31 points too high."""
    chain = market_data / "chains" / "AMZN_2026-07-16.csv"
    whole, cut = (
        lovcli.fit(chain, LOCAL_VOL | {"filters": {"max_days": days}}).surface("1y,2y", "atm")
        for days in (None, 16)
    )
    assert list(cut["implied_vol"]) == pytest.approx(list(whole["implied_vol"]), abs=0.03)
    assert list(cut["forward"]) == pytest.approx(list(whole["forward"]), rel=0.02)


@pytest.mark.slow
def test_a_payers_long_forward_is_steady_and_its_missing_dividends_are_asked_for(market_data):
    quotes = pd.read_parquet(market_data / "series" / "stocks20_2026-06_08.parquet")
    call = pd.DataFrame([{"type": "call", "strike": 140, "expiry": "2029-07-20"}])
    growths = []
    for date in ("2026-07-22", "2026-07-23"):
        market = {"symbol": "XOM", "date": date, "rates": [{"years": 3, "rate": 0.04}]}
        model = lovcli.fit(quotes, LOCAL_VOL | {"market": market})
        growths.append(model.surface("3y", "atm")["forward"][0] / model.summary["localvol"]["spot"])
        assert "give the run --dividends" in model.price(call).attrs["warnings"][0]
    assert growths[0] == pytest.approx(growths[1], rel=0.005)


@pytest.mark.slow
def test_a_convertibles_greeks_are_its_put_legs_on_any_seed(market_data):
    monthlies = {"filters": {"monthly_only": True}, "model": {"kind": "pdv"}}
    model = lovcli.fit(market_data / "chains" / "SPX_2026-08-21.csv.gz", monthlies)
    for seed in range(3):
        settings = {"pricing": {"seed": seed}}
        book = model.price(market_data / "cases" / "marks" / "rc_vs_legs.csv", settings=settings)
        for greek in "hedge_delta", "delta", "market_vega":
            note, put = book[greek] * book["value"] / book["lov_price"]
            assert note == pytest.approx(put, rel=0.002)


@pytest.mark.slow
@pytest.mark.usefixtures("without_greeks")
def test_a_call_on_two_copies_of_a_steep_skew_is_the_call_on_one(market_data):
    cases = market_data / "cases" / "marks"
    models = [lovcli.fit(cases / name) for name in ("skew_chain.csv", "skew_chain_abc.csv")]
    book = pd.read_csv(cases / "bias_basket.csv")[2:]
    joint = lovcli.Universe(models, 1.0).price(book).iloc[0]
    alone = book.assign(underlying="XYZ", basket=None, exercise="european")
    miss = abs(joint["value"] - models[0].price(alone)["value"].iloc[0])
    assert miss < 3 * joint["std_error"] < joint["step_bias"] / 2
