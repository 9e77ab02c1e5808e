"""`lovcli price --contracts`."""

import numpy as np
import pandas as pd
import pytest

from tests.acceptance.commands import (
    CONTRACTS,
    KEY,
    price_book,
    prices_of,
    refusal,
    run,
    setting,
    summary_of,
    write_csv,
)
from tests.support import SAMPLE

EXPIRY = "2025-11-21"
GREEKS = ["delta", "gamma", "vega", "theta"]
TANH = setting("model.sensitivity.kind=tanh")


@pytest.fixture
def book(tmp_path):
    """A European call, an American put and a barrier."""
    columns = {
        "type": ["call", "put", "call"],
        "exercise": ["european", "american", None],
        "product": ["vanilla", "vanilla", "up_and_out"],
        "barrier": [None, None, 280],
    }
    return write_csv(pd.DataFrame({"expiry": EXPIRY, "strike": 240} | columns), tmp_path / "in.csv")


def test_rows_come_back_in_order_with_their_own_columns_and_totals(smoke_copy, tmp_path):
    given = pd.read_csv(CONTRACTS).iloc[::-1].reset_index(drop=True).assign(expiry=EXPIRY)
    given.insert(0, "Trade ID", [f"desk-{row}" for row in given.index])
    priced = price_book(smoke_copy, write_csv(given, tmp_path / "in.csv"))
    pd.testing.assert_frame_equal(priced.iloc[:, : given.shape[1]], given)
    assert np.isfinite(priced[["lv_price", "lov_price", "std_error", *GREEKS]]).all(axis=None)
    totals = summary_of(smoke_copy)["book"]["totals"]
    for name in ["lv_price", "lov_price", *GREEKS]:
        assert totals[name] == pytest.approx(priced["quantity"] @ priced[name])
    assert "desk-3" in (smoke_copy / "report.html").read_text()


@pytest.mark.usefixtures("without_greeks")
def test_a_listed_contract_gets_its_fitted_price(smoke_copy, tmp_path):
    listed = prices_of(smoke_copy).query("strike == 240").reset_index()
    priced = price_book(smoke_copy, write_csv(listed[KEY], tmp_path / "in.csv"))
    assert list(priced["lv_price"]) == pytest.approx(list(listed["lv_price"]), abs=0.002)
    slack = 0.002 + 4 * np.hypot(priced["std_error"], listed["std_error"])
    assert ((priced["lov_price"] - listed["lov_price"]).abs() <= slack).all()


@pytest.mark.usefixtures("without_greeks")
def test_an_expiry_past_the_last_quote_is_flagged(smoke_copy, tmp_path):
    expiries = [prices_of(smoke_copy)["expiry"].max(), "2026-06-18"]
    book = pd.DataFrame({"expiry": expiries, "type": "put", "strike": 231.0})
    priced = price_book(smoke_copy, write_csv(book, tmp_path / "in.csv"))
    assert list(priced["extrapolated"]) == [False, True]
    assert priced["lov_price"].is_monotonic_increasing
    assert summary_of(smoke_copy)["book"]["extrapolated"] == 1


def test_a_bad_row_is_named_by_its_line_and_nothing_is_written(smoke_copy, tmp_path):
    book = pd.DataFrame({"expiry": EXPIRY, "type": ["put", "straddle", "put"], "strike": 230})
    contracts, out = write_csv(book, tmp_path / "in.csv"), tmp_path / "out.csv"
    message = refusal("price", "--run-dir", smoke_copy, "--contracts", contracts, "--out", out)
    assert "line 3: type is 'straddle'" in message
    assert not out.exists()


@pytest.mark.parametrize("flags", [("--seed", 7), setting("pricing.paths=512"), TANH])
@pytest.mark.usefixtures("without_greeks")
def test_flags_change_the_book_but_not_the_run(smoke, smoke_copy, book, flags):
    changed = price_book(smoke_copy, book, *flags)
    for name in ("prices.csv", "config.yaml", "checkpoint.pt"):
        assert (smoke_copy / name).read_bytes() == (smoke / name).read_bytes()
    assert not changed["lov_price"].equals(price_book(smoke_copy, book)["lov_price"])


@pytest.mark.parametrize("kind", ["neural", "zero"])
@pytest.mark.usefixtures("without_greeks")
def test_bounds_contain_the_price_and_collapse_for_a_european_vanilla(smoke_copy, book, kind):
    priced = price_book(smoke_copy, book, "--bounds", *setting(f"model.sensitivity.kind={kind}"))
    assert priced["lov_price"].between(priced["low"], priced["high"]).all()
    european, *others = priced["high"] - priced["low"]
    assert european == 0
    assert min(others) > 0


@pytest.mark.slow
@pytest.mark.usefixtures("without_greeks")
def test_a_daily_asian_with_a_running_average_has_the_range_of_a_continuous_one(
    smoke_copy, tmp_path
):
    asian = {"product": "asian", "type": "call", "strike": 230, "expiry": EXPIRY}
    asian |= {"start_date": "2025-09-02", "running_average": 228}
    rows = pd.DataFrame([asian | {"monitoring": how} for how in ("daily", "continuous")])
    flags = "--bounds", *setting("pricing.paths=8192")
    priced = price_book(smoke_copy, write_csv(rows, tmp_path / "in.csv"), *flags)
    daily, continuous = priced["high"] - priced["low"]
    assert daily == pytest.approx(continuous, rel=0.25)
    assert daily > 4 * priced["low_std_error"][0]


@pytest.mark.usefixtures("without_greeks")
def test_an_earlier_output_is_priced_again_without_its_old_bounds(smoke_copy, book, tmp_path):
    earlier = price_book(smoke_copy, book, "--bounds")
    again = price_book(smoke_copy, write_csv(earlier, tmp_path / "earlier.csv"))
    expected = earlier.drop(columns=["low", "low_std_error", "high", "high_std_error"])
    expected = expected.drop(columns=["low_model", "high_model"])
    pd.testing.assert_frame_equal(again, expected)


@pytest.mark.usefixtures("without_greeks")
def test_the_users_own_low_and_high_are_not_taken_for_bounds(smoke_copy, book):
    priced = price_book(smoke_copy, write_csv(pd.read_csv(book).assign(low=1, high=2), book))
    assert list(priced["high"]) == [2, 2, 2]
    assert "widest_range" not in summary_of(smoke_copy)["book"]


def test_csv_is_not_written_under_another_formats_name(smoke_copy, book):
    out = book.with_suffix(".xlsx")
    assert ".csv" in refusal("price", "--run-dir", smoke_copy, "--contracts", book, "--out", out)
    assert not out.exists()


@pytest.mark.usefixtures("without_greeks")
def test_the_duality_bound_measures_what_the_exercise_rule_loses(smoke_copy, book):
    put = price_book(smoke_copy, book, *TANH, *setting("pricing.upper_bound=true")).iloc[1]
    noise = 4 * np.hypot(put["std_error"], put["upper_std_error"])
    assert -noise < put["upper_bound"] - put["lov_price"] < put["early_exercise_premium"] + noise


def test_a_desks_book_is_signed_graded_and_keeps_its_own_columns(smoke_copy, tmp_path):
    contracts = tmp_path / "in.csv"
    contracts.write_text(
        "expiry,type,strike,side,multiplier,delta\n12/05/2025,put,240,sell,100,0.4\n09/12/2025,put,240,buy,100,0\n"
    )
    assert "input.date_order" in refusal("price", "--run-dir", smoke_copy, "--contracts", contracts)
    priced = price_book(smoke_copy, contracts, *setting("input.date_order=month_first"))
    assert list(priced["status"]) == ["live", "expired"]
    assert list(priced["value"]) == pytest.approx([-100 * priced["lov_price"][0], 0])
    assert list(priced["delta_given"]) == [0.4, 0]
    summary = summary_of(smoke_copy)
    assert summary["book"]["totals"]["delta"] == pytest.approx(-100 * priced["delta"][0])
    assert summary["book"]["columns_not_used"] == ["delta"]
    assert summary["book"]["grade"] == summary["report"]["grade"]


@pytest.mark.usefixtures("without_greeks")
def test_a_book_on_a_poor_fit_is_warned_of(smoke_copy, book):
    run(SAMPLE, smoke_copy, *setting("model.kind=guyon"))
    price_book(smoke_copy, book)
    assert "fit is poor" in summary_of(smoke_copy)["book"]["warnings"][0]


def test_another_symbols_dividends_are_refused(run_dir, save):
    dividends = save("symbol,ex_date,amount\nAAPL,2025-11-10,0.26\n")
    assert "dividends of AAPL" in refusal(
        "ingest", SAMPLE, "--run-dir", run_dir, "--dividends", dividends
    )


NEW_PRODUCTS = pd.DataFrame(
    [
        {"product": "digital", "type": "call", "strike": "100%"},
        {"product": "one_touch", "barrier": "110%", "monitoring": "weekly"},
        {"product": "DKO", "type": "put", "strike": 230, "lower": 190, "upper": 260, "rebate": 1},
        {"product": "volatility_swap", "strike": 0.5, "monitoring": "weekly"},
        {"product": "cliquet", "local_cap": 0.02, "monitoring": "weekly"},
        {"product": "autocallable", "coupon": 0.01, "barrier": "90%", "monitoring": "monthly"},
        {"product": "vix_option", "type": "call", "strike": 32},
        {"type": "put", "strike": 245, "exercise": "bermudan", "monitoring": "weekly"},
        {"type": "call", "strike": "100%", "exercise": "european", "start_date": "2025-10-15"},
        {"product": "lookback", "type": "call", "start_date": "2025-10-15"},
    ]
).assign(expiry=EXPIRY)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["uncentred", "guyon", "running_max", "lsv"])
def test_every_product_has_a_price_and_greeks_under_every_model(smoke_copy, tmp_path, kind):
    flags = (*TANH, *setting(f"model.kind={kind}", "pricing.paths=128"))
    priced = price_book(smoke_copy, write_csv(NEW_PRODUCTS, tmp_path / "in.csv"), *flags)
    assert np.isfinite(priced[["lov_price", "std_error", *GREEKS]]).all(axis=None)
    assert (priced["lov_price"] != priced["lv_price"])[1:].all()


@pytest.mark.slow
@pytest.mark.usefixtures("without_greeks")
def test_every_product_has_bounds_and_a_value_may_be_negative(smoke_copy, tmp_path):
    priced = price_book(smoke_copy, write_csv(NEW_PRODUCTS, tmp_path / "in.csv"), "--bounds")
    assert priced["lov_price"].between(priced["low"], priced["high"]).all()
    digital, *others = priced["high"] - priced["low"]
    assert digital == 0 < min(others)
    assert priced["high"][3] < 0
