"""The Greeks to hedge with against Black's and against refits, and `--hedge`."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from lovcli.pricing.settings import PricingSettings
from tests.acceptance.commands import price_book, refusal, setting, succeed, write_csv
from tests.acceptance.days import FAR, MIDDLE, NEAR, SPOT, maker, model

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
).assign(quantity=[-300, 500, 5000])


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
    assert options["cost"].to_numpy() == pytest.approx(0.01 * options["quantity"].abs(), rel=0.11)


@pytest.mark.slow
def test_a_listed_option_is_hedged_with_itself_or_the_strikes_beside_it():
    hedge = model().book_tables(OPTIONS[1:2].assign(quantity=100), "hedge")["hedge"]
    options = hedge[hedge["product"] == "vanilla"]
    assert set(options["expiry"]) == {MIDDLE} and set(options["strike"]) <= {960, 980, 1000}
    assert options["quantity"].sum() == pytest.approx(-100, rel=0.05)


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
