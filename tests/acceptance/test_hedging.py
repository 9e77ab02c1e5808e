"""The Greeks to hedge with against Black's and against refits, and `--hedge`."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import lovcli
from lovcli.market.roots import lot_size
from lovcli.pricing.settings import PricingSettings
from lovcli.risk.hedge import whole_lots
from tests.acceptance.commands import price_book, refusal, setting, succeed, write_csv
from tests.acceptance.days import FAR, MIDDLE, NEAR, QUICK, SPOT, chain, maker, model
from tests.support import SAMPLE

OPTIONS = pd.DataFrame(
    {"expiry": MIDDLE, "type": ["put", "put", "call"], "strike": [900, 980, 1060]}
)
EXOTICS = pd.DataFrame(
    [
        {"product": "down_and_in", "type": "put", "strike": 1000, "barrier": 850, "expiry": FAR},
        {
            "product": "up_and_out",
            "type": "call",
            "strike": 1000,
            "barrier": 1100,
            "expiry": MIDDLE,
        },
        {"product": "digital", "type": "put", "strike": 950, "expiry": NEAR},
    ]
).assign(quantity=[-3000, 5000, 50_000])


@pytest.mark.parametrize(
    ("symbol", "expected"), [("^SPX", 1.2), ("SPY", 1.2), ("AMZN", 1), ("BTC", 1)]
)
def test_the_default_stickiness_is_an_indexs_or_a_stocks(symbol, expected):
    assert PricingSettings().skew_stickiness_of(symbol) == expected
    assert PricingSettings(skew_stickiness=0).skew_stickiness_of(symbol) == 0


def test_a_listed_option_has_blacks_gamma_and_its_delta_plus_vega_times_skew():
    priced = model().price(OPTIONS, settings={"pricing": {"skew_stickiness": 1.5}})
    expiry, strikes = maker.EXPIRIES[2], OPTIONS["strike"].to_numpy()
    t = (expiry - maker.FIRST_DAY).days / 365
    forward = SPOT * np.exp((maker.RATE - maker.YIELD) * t)
    deviation = maker.first_vols(expiry, strikes) * np.sqrt(t)
    d1 = np.log(forward / strikes) / deviation + deviation / 2
    density = np.exp(-maker.YIELD * t) * norm.pdf(d1)
    gamma = density / (SPOT * deviation)
    assert priced["sticky_strike_gamma"].to_numpy() == pytest.approx(gamma, rel=0.03)
    assert (priced["gamma"] / gamma - 1).abs().max() > 0.15
    added = (priced["hedge_delta"] - priced["sticky_strike_delta"]).to_numpy()
    assert added == pytest.approx(
        0.5 * density * np.sqrt(t) * maker.skew(expiry, forward), rel=0.03
    )


@pytest.mark.slow
def test_exotics_greeks_are_the_slopes_of_refits():
    def refitted(move, stickiness):
        shifts = [(stickiness - 1) * maker.skew(expiry, 1007.0) * move for expiry in maker.EXPIRIES]
        moved = model(spot=SPOT * (1 + move), vol_shifts=tuple(shifts))
        return moved.price(EXOTICS, settings={"pricing": {"greeks": False}})["lov_price"]

    step = 0.01
    down, middle, up = (refitted(move, 1) for move in (-step, 0, step))
    delta = (refitted(step, 2) - refitted(-step, 2)) / (2 * step * SPOT)
    priced = model().price(EXOTICS, settings={"pricing": {"skew_stickiness": 2}})
    assert priced["hedge_delta"].to_numpy() == pytest.approx(delta, rel=0.03)
    gamma = (up - 2 * middle + down) / (step * SPOT) ** 2
    assert priced["sticky_strike_gamma"].to_numpy() == pytest.approx(gamma, rel=0.1)


@pytest.mark.slow
def test_a_book_with_its_hedge_added_has_little_risk_left(tmp_path):
    run_dir, hedge_file = tmp_path / "run", tmp_path / "hedge.csv"
    model().save(run_dir)

    def risk_of(book, *flags):
        files = ("--risk", tmp_path / "risk.csv", "--ladder", tmp_path / "ladder.csv")
        contracts = write_csv(book, tmp_path / "in.csv")
        found = succeed("price", "--run-dir", run_dir, "--contracts", contracts, *files, *flags)
        vega = sum(abs(row["market_vega"]) for row in found["book"]["vega_by_expiry"])
        return found["book"], vega, pd.read_csv(files[-1])["pnl"].abs().max()

    before, vega, ladder = risk_of(EXOTICS, "--hedge", hedge_file)
    hedge = pd.read_csv(hedge_file)
    assert "Hedge</h3>" in (run_dir / "report.html").read_text()
    after, vega_left, ladder_left = risk_of(pd.concat([EXOTICS, hedge]), "--strict")
    assert vega_left < vega / 10 and ladder_left < ladder / 2
    assert abs(after["totals"]["hedge_delta"]) < abs(before["totals"]["hedge_delta"]) / 100
    stated = {row["of"]: row["after"] for row in before["hedge"]["risk"]}
    assert stated["gross_vega_by_expiry"] == pytest.approx(vega_left, abs=vega / 200)

    options = hedge[hedge["product"] == "vanilla"]
    assert len(options) == len(hedge) - 1 <= 2 * len(maker.EXPIRIES)
    assert (options["quantity"] % 100 == 0).all() and hedge["quantity"].iloc[-1] % 1 == 0
    assert options["cost"].to_numpy() == pytest.approx(0.01 * options["quantity"].abs(), rel=0.11)


@pytest.mark.slow
def test_a_listed_option_is_hedged_with_itself_or_the_strikes_beside_it():
    hedge = model().book_tables(OPTIONS[1:2].assign(quantity=100), "hedge")["hedge"]
    options = hedge[hedge["product"] == "vanilla"]
    assert set(options["expiry"]) == {MIDDLE} and set(options["strike"]) <= {960, 980, 1000}
    assert options["quantity"].sum() == -100


def hedge_of(run, book):
    """Its options, its shares, and the summary of the book."""
    tables = run.book_tables(book, "hedge")
    return tables["hedge"][:-1], tables["hedge"]["quantity"].iloc[-1], tables["book"].attrs


@pytest.mark.slow
def test_the_shares_and_the_risk_left_are_those_of_the_rounded_options():
    book = OPTIONS[1:2].assign(quantity=340)
    options, shares, summary = hedge_of(model(), book)
    assert options["quantity"].sum() == -300 and shares % 1 == 0
    totals = model().price(pd.concat([book, options.drop(columns="cost")])).attrs["totals"]
    stated = {row["of"]: row["after"] for row in summary["hedge"]["risk"]}
    assert stated["market_vega"] == pytest.approx(totals["market_vega"], rel=0.01)
    assert stated["hedge_delta"] == pytest.approx(totals["hedge_delta"] + shares, abs=0.02)
    assert abs(stated["hedge_delta"]) <= 0.5


@pytest.mark.slow
@pytest.mark.parametrize("quantity", [1, 60])
def test_a_book_too_small_for_a_lot_gets_stock_alone_and_is_told(quantity):
    options, shares, summary = hedge_of(model(), OPTIONS[1:2].assign(quantity=quantity))
    assert options.empty and shares == round(-summary["totals"]["hedge_delta"])
    assert [x for x in summary["warnings"] if "too small" in x and "lots of 100" in x]


@pytest.mark.slow
def test_a_row_about_to_expire_changes_only_the_shares():
    run = model(day=maker.EXPIRIES[0] - dt.timedelta(2))
    lasting = OPTIONS[1:2].assign(product="vanilla", quantity=1000)
    digital = {"product": "digital", "type": "call", "strike": 1005, "expiry": NEAR}
    book = pd.concat([lasting, pd.DataFrame([digital | {"quantity": -200_000}])])
    (alone, shares, _), (options, all_shares, summary) = hedge_of(run, lasting), hedge_of(run, book)
    pd.testing.assert_frame_equal(options, alone)
    assert set(options["expiry"]) == {MIDDLE}
    delta = 200_000 * run.price(pd.DataFrame([digital]))["hedge_delta"].item()
    assert all_shares - shares == pytest.approx(delta, rel=0.01)
    assert [x for x in summary["warnings"] if "only the delta of row 2," in x]


@pytest.mark.slow
def test_a_book_that_ends_tomorrow_gets_no_option_that_does():
    run = model(day=maker.EXPIRIES[0] - dt.timedelta(1))
    book = pd.DataFrame([{"type": "call", "strike": 1000, "expiry": NEAR, "quantity": 1000}])
    options, shares, summary = hedge_of(run, book)
    assert options.empty and shares == round(-summary["totals"]["hedge_delta"])


@pytest.mark.slow
def test_a_large_holding_of_stock_changes_only_the_shares():
    book = OPTIONS[1:2].assign(product="vanilla", quantity=300)
    held = pd.concat([book, pd.DataFrame([{"product": "stock", "quantity": 1e7}])])
    (alone, shares, _), (options, all_shares, _) = hedge_of(model(), book), hedge_of(model(), held)
    pd.testing.assert_frame_equal(options, alone)
    assert all_shares == shares - 1e7


@pytest.mark.slow
def test_the_hedge_of_a_barrier_is_no_larger_than_the_risk_that_it_removes():
    """Its vega changes sign with the strike, which invites a large risk reversal."""
    book = pd.read_csv(SAMPLE.with_name("index_book.csv"))
    options, shares, summary = hedge_of(model(), book)
    gross = {row["of"]: row["before"] - row["after"] for row in summary["hedge"]["risk"]}
    removed = gross["gross_vega_by_expiry"] + gross["gross_vega_by_strike"]
    traded = (
        options["quantity"].abs() @ model().price(options[OPTIONS.columns])["market_vega"].values
    )
    assert 0 < traded < 2 * removed
    rows = model().price(book)
    gross_delta = (rows["hedge_delta"] * rows["value"] / rows["lov_price"]).abs().sum()
    assert abs(shares) < gross_delta and max(options["expiry"]) == MIDDLE


def test_a_lot_makes_up_for_the_rounding_of_another():
    """Exactly 1.4 of each would cancel both risks. One of each leaves more than one and two."""
    options, costs = np.array([[10.0, 9.0], [1.0, -1.0]]), np.full(2, 0.1)
    assert whole_lots(-options @ [1.4, 1.4], options, costs).tolist() == [1, 2]


@pytest.mark.parametrize(
    ("name", "exchange", "lot"),
    [
        ("AMZN", "XNYS", 100),
        ("^SPX", "XNYS", 100),
        ("OESX", "XETR", 10),
        ("N225", "XTKS", 1000),
        ("BTC-USD", "24/7", 0.1),
        ("SAP.DE", "XETR", None),
    ],
)
def test_a_lot_is_that_of_the_listed_contract(name, exchange, lot):
    assert lot_size(name, exchange) == lot


@pytest.mark.slow
@pytest.mark.parametrize(("symbol", "lot"), [("SX5E", 10), ("SAP.DE", 1)])
def test_other_exchanges_have_their_own_lots_or_a_warning(symbol, lot):
    run = lovcli.fit(chain().assign(symbol=symbol), QUICK)
    options, _, summary = hedge_of(run, OPTIONS[1:2].assign(quantity=123))
    assert (options["quantity"] % lot == 0).all()
    assert options["quantity"].sum() == pytest.approx(-123, abs=10)
    assert any("not known" in x for x in summary["warnings"]) == (symbol == "SAP.DE")


def test_a_hedge_needs_a_book(smoke_copy, tmp_path):
    assert "--contracts" in refusal("price", "--run-dir", smoke_copy, "--hedge", tmp_path / "h.csv")


def test_prices_alone_are_the_same_and_leave_no_stale_greek(smoke_copy, tmp_path):
    book = {"type": "put", "strike": 230, "expiry": "2025-11-21", "product": ["vanilla", "asian"]}
    whole = price_book(
        smoke_copy, write_csv(pd.DataFrame(book).assign(quantity=2), tmp_path / "a.csv")
    )
    again, flags = write_csv(whole, tmp_path / "b.csv"), setting("pricing.greeks=false")
    alone = price_book(smoke_copy, again, *flags)
    assert [name for name in alone if "delta" in name or "vega" in name] == []
    pd.testing.assert_frame_equal(alone, whole[alone.columns])
    command = "price", "--run-dir", smoke_copy, "--contracts", again, *flags
    assert "pricing.greeks is false" in refusal(*command, "--risk", tmp_path / "risk.csv")
