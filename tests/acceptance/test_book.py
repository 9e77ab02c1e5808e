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
    setting,
    summary_of,
    write_csv,
)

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


def test_a_listed_contract_gets_its_fitted_price(smoke_copy, tmp_path):
    listed = prices_of(smoke_copy).query("strike == 240").reset_index()
    priced = price_book(smoke_copy, write_csv(listed[KEY], tmp_path / "in.csv"))
    assert list(priced["lv_price"]) == pytest.approx(list(listed["lv_price"]), abs=0.002)
    slack = 0.002 + 4 * np.hypot(priced["std_error"], listed["std_error"])
    assert ((priced["lov_price"] - listed["lov_price"]).abs() <= slack).all()


def test_an_expiry_past_the_last_quote_is_flagged(smoke_copy, tmp_path):
    expiries = [prices_of(smoke_copy)["expiry"].max(), "2026-06-18"]
    book = pd.DataFrame({"expiry": expiries, "type": "put", "strike": 231.0})
    priced = price_book(smoke_copy, write_csv(book, tmp_path / "in.csv"))
    assert list(priced["extrapolated"]) == [False, True]
    assert priced["lov_price"].is_monotonic_increasing
    assert "extrapolated" in summary_of(smoke_copy)["book"]["warnings"][0]


def test_a_bad_row_is_named_by_its_line_and_nothing_is_written(smoke_copy, tmp_path):
    book = pd.DataFrame({"expiry": EXPIRY, "type": ["put", "straddle", "put"], "strike": 230})
    contracts, out = write_csv(book, tmp_path / "in.csv"), tmp_path / "out.csv"
    message = refusal("price", "--run-dir", smoke_copy, "--contracts", contracts, "--out", out)
    assert "line 3: type is 'straddle'" in message
    assert not out.exists()


@pytest.mark.parametrize("flags", [("--seed", 7), setting("pricing.paths=512"), TANH])
def test_flags_change_the_book_but_not_the_run(smoke, smoke_copy, book, flags):
    changed = price_book(smoke_copy, book, *flags)
    for name in ("prices.csv", "config.yaml", "checkpoint.pt"):
        assert (smoke_copy / name).read_bytes() == (smoke / name).read_bytes()
    assert not changed["lov_price"].equals(price_book(smoke_copy, book)["lov_price"])


@pytest.mark.parametrize("kind", ["neural", "zero"])
def test_bounds_contain_the_price_and_collapse_for_a_european_vanilla(smoke_copy, book, kind):
    priced = price_book(smoke_copy, book, "--bounds", *setting(f"model.sensitivity.kind={kind}"))
    assert priced["lov_price"].between(priced["low"], priced["high"]).all()
    european, *others = priced["high"] - priced["low"]
    assert european == 0
    assert min(others) > 0


def test_an_earlier_output_is_priced_again_without_its_old_bounds(smoke_copy, book, tmp_path):
    earlier = price_book(smoke_copy, book, "--bounds")
    again = price_book(smoke_copy, write_csv(earlier, tmp_path / "earlier.csv"))
    expected = earlier.drop(columns=["low", "low_std_error", "high", "high_std_error"])
    pd.testing.assert_frame_equal(again, expected)


def test_the_users_own_low_and_high_are_not_taken_for_bounds(smoke_copy, book):
    priced = price_book(smoke_copy, write_csv(pd.read_csv(book).assign(low=1, high=2), book))
    assert list(priced["high"]) == [2, 2, 2]
    assert "widest_range" not in summary_of(smoke_copy)["book"]


def test_csv_is_not_written_under_another_formats_name(smoke_copy, book):
    out = book.with_suffix(".xlsx")
    assert ".csv" in refusal("price", "--run-dir", smoke_copy, "--contracts", book, "--out", out)
    assert not out.exists()


def test_the_duality_bound_measures_what_the_exercise_rule_loses(smoke_copy, book):
    put = price_book(smoke_copy, book, *TANH, *setting("pricing.upper_bound=true")).iloc[1]
    noise = 4 * np.hypot(put["std_error"], put["upper_std_error"])
    assert -noise < put["upper_bound"] - put["lov_price"] < put["early_exercise_premium"] + noise
