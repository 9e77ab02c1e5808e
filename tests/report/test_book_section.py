"""The book on the page: positions, money and the model's effect."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from lovcli.report.contents import positions, relative_effect
from lovcli.report.formats import money, unit_price
from lovcli.runs.store.upgrade import upgrade_summary, upgrade_table
from tests.report.pages import HOSTILE, page_of, with_bounds, with_summary, words


def with_prices(run, **columns):
    return replace(run, book=replace(run.book, prices=run.book.prices.assign(**columns)))


@pytest.fixture
def large(whole):
    """Long 100,000 at 12.5, and short 2,000,000 at 0.02."""
    prices = {"lov_price": [12.5, 0.02], "lv_price": [10.0, 0.025], "std_error": [0.01, 0.00003]}
    risk = {"hedge_delta": [0.5, 0.001], "hedge_delta_std_error": [0.0, 0.0001]}
    run = with_prices(whole.run, **prices, **risk, value=[1_250_000.0, -40_000.0])
    return with_summary(run, "book", totals={"lov_price": 1_210_000.0, "lv_price": 950_000.0})


@pytest.mark.parametrize(
    ("amount", "written"),
    [
        (-1234567.89, "-1,234,568"),
        (2.5e16, "25,000,000,000,000,000"),
        (9876.543, "9,876.54"),
        (0.00001234, "0.0000123"),
        (-1e-12, "0.00"),
        (0, "0.00"),
        (np.nan, "–"),
        (None, "–"),
    ],
)
def test_money_has_separators_and_no_exponent(amount, written):
    assert money(amount) == written


def test_a_column_shares_its_decimals():
    assert [money(x, like=50_000, sign="+") for x in (12.6, -0.2)] == ["+13", "0"]
    assert [unit_price(x) for x in (1234.5, 0.98765, 0.00123)] == [
        "1,234.5000",
        "0.9877",
        "0.001230",
    ]
    assert unit_price(0.00002, like=0.0123) == "0.00002"


def test_each_row_has_its_value_and_the_effect_on_its_price_and_value(large):
    text = words(page_of(large))
    assert "1,250,000 12.5000 0.0100 10.0000 +25.00% +250,000 007" in text
    assert "-40,000 0.02000 0.00003 0.02500 -20.00% +10,000" in text
    assert "Value under LOV 1,210,000 950,000 under local vol" in text
    assert "Effect of LOV +260,000 +20.16% of the gross value" in text
    assert "2 † Short 5" in text


def test_greeks_are_for_the_position_and_errors_have_no_sign(large):
    sized = positions(large.book, is_sized=True)
    assert sized["hedge_delta"].tolist() == pytest.approx([50_000, -2_000])
    assert sized["hedge_delta_std_error"].tolist() == pytest.approx([0, 200])
    assert positions(large.book, is_sized=False)["hedge_delta"].tolist() == [0.5, 0.001]


def test_the_positions_add_up_to_the_totals(whole):
    sized, totals = positions(whole.run.book, is_sized=True), whole.summary["book"]["totals"]
    for name in ("hedge_delta", "market_vega", "rho"):
        assert sized[name].sum() == pytest.approx(totals[name])


def test_a_row_of_unknown_size_shows_no_greek_but_zero(large):
    run = with_prices(large, lov_price=0.0, value=0.0, hedge_delta=[1.0, 0.0])
    assert positions(run.book, True)["hedge_delta"].tolist() == pytest.approx(
        [np.nan, 0], nan_ok=True
    )


def test_an_effect_has_the_sign_of_the_change_and_needs_a_price():
    prices = pd.DataFrame(
        {"lv_price": [-2, 1e-13, 0.01], "lov_price": [-1, 1, 1], "lv_std_error": [0, 0, 0.01]}
    )
    assert relative_effect(prices).tolist() == pytest.approx([0.5, np.nan, np.nan], nan_ok=True)


def test_step_bias_and_bounds_are_shown_only_if_the_book_has_them(large):
    text = words(page_of(large))
    assert "Time-step bias" not in text
    assert "not a proof" not in text
    biased = with_prices(large, step_bias=[-0.1234, np.nan], step_bias_std_error=[0.0056, np.nan])
    assert "-0.1234 0.0056" in words(page_of(biased))
    assert "12.2500 13.0000" in (text := words(page_of(with_bounds(large))))
    assert "not a proof" in text


def test_cash_flows_and_the_hedge_are_listed(large):
    flow = {"row": 2, "date": "2026-06-18", "kind": "coupon", "probability": 0.5, "paid": False}
    flows = pd.DataFrame([flow | {"expected_amount": 0.01, "present_value": 0.009}])
    put = {"product": "vanilla", "expiry": "2026-01-16", "type": "put", "strike": 232.5}
    hedge = pd.DataFrame([put, {"product": "stock"}]).assign(quantity=[25e3, -300], cost=[750, 0])
    run = with_summary(large, "book", hedge={"cost": 750.0, "risk": []})
    text = words(page_of(replace(run, cashflows=flows, hedge=hedge)))
    assert "2 2026-06-18 coupon 50.0% -20,000 -18,000" in text
    assert "2026-01-16 232.5 put +25,000 750.00 Stock -300 0.00" in text


def test_a_book_of_the_first_release_has_its_prices(large):
    first = "lv_price lv_std_error lov_price std_error early_exercise_premium delta extrapolated"
    saved = large.book.terms.assign(european_price=0).join(large.book.prices[first.split()])
    book = replace(large.book, prices=upgrade_table("book", saved, None).loc[:, "lv_price":])
    kept = ("contracts", "extrapolated", "totals", "warnings")
    booked = upgrade_summary("book", {key: large.summary["book"][key] for key in kept})
    summary = {**large.summary, "book": booked}
    text = words(page_of(replace(large, book=book, summary=summary)))
    assert "type call, strike 230.50, quantity -5" in text
    assert "12.5000 0.0100 10.0000 +25.00%" in text
    assert "Each Greek is for one contract" in text


def test_the_book_keeps_the_text_as_written(whole):
    terms = whole.run.book.terms
    assert terms["trade"].tolist() == ["007", ""]
    assert terms["strike"].tolist() == ["240", "230.50"]
    assert terms[HOSTILE].tolist() == [HOSTILE, "=1+1"]
