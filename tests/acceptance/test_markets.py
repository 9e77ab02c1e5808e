"""Markets that trip a pricer, each from a synthetic file to a report."""

import json

import numpy as np
import pandas as pd
import pytest

from lovcli.localvol.model import LocalVol
from lovcli.market.calendar import DAY
from tests.acceptance.commands import (
    SMOKE,
    fit_local_vol,
    invoke,
    price_book,
    prices_of,
    run,
    setting,
    write_csv,
)
from tests.market.synthetic import EXPIRIES, TODAY, make_chain
from tests.support import SAMPLE

QUICKLY = (*SMOKE, *setting("filters.max_days=null"))


@pytest.fixture
def run_chain(run_dir, tmp_path):
    return lambda chain, *flags: run(
        write_csv(chain, tmp_path / "chain.csv"), run_dir, *QUICKLY, *flags
    )


def warnings_of(step):
    return " ".join(step["warnings"])


def test_a_heavy_borrow_cost_is_implied_and_reported(run_chain):
    summary = run_chain(make_chain(carry=0.6, vol=0.6, expiries=EXPIRIES[:2]), "--rate", 0.04)
    fit = summary["localvol"]
    assert fit["yield"] - fit["rate"] == pytest.approx(0.6 - 0.04, abs=0.03)
    assert fit["american_calls"]
    assert "borrow cost" in warnings_of(fit)
    assert summary["price"]["inside"] > 0.9


def test_falling_total_variance_names_both_expiries(run_chain, run_dir):
    earlier, later = TODAY + 60 * DAY, TODAY + 88 * DAY
    slices = [make_chain(vol=vol, expiries=[day]) for vol, day in ((0.5, earlier), (0.3, later))]
    assert f"from {earlier} to {later}" in warnings_of(run_chain(pd.concat(slices))["localvol"])
    assert (pd.read_parquet(run_dir / "localvol.parquet")["local_vol"] > 0).all()


def test_a_put_at_intrinsic_is_priced_but_has_no_vol(run_chain, run_dir):
    chain = make_chain(spot=95.0, expiries=EXPIRIES[:2])
    put = chain.iloc[[0]].assign(expiry=TODAY + DAY, type="put", strike=100.0, bid=5.0, ask=5.0)
    summary = run_chain(pd.concat([put, chain]), "--rate", 0.04, *setting("market.carry=fixed"))
    priced = prices_of(run_dir).set_index("expiry").loc[str(TODAY + DAY)]
    assert priced["lov_price"] == pytest.approx(5.0, abs=0.005)
    assert np.isnan(priced["bid_vol"])
    assert summary["price"]["inside"] > 0.95


def test_undeclared_dividends_are_warned_of_with_their_size(run_chain):
    fit = run_chain(make_chain(cash=[(0.2, 1.0), (0.7, 1.0)]), "--rate", 0.04)["localvol"]
    warning = warnings_of(fit)
    assert "--dividends" in warning
    assert float(warning.split(" a share")[0].split()[-1]) == pytest.approx(2.0, rel=0.25)


def test_with_no_rate_given_falling_forwards_are_still_warned_of(run_chain):
    fit = run_chain(make_chain(rate=0.005, carry=0.02))["localvol"]
    assert fit["rate"] - fit["yield"] == pytest.approx(0.005 - 0.02, abs=0.005)
    assert "--dividends" in warnings_of(fit)


def test_declared_dividends_leave_no_gap(run_chain, tmp_path):
    dividends = pd.DataFrame({"ex_date": [TODAY + 74 * DAY], "amount": [1.0]})
    flags = ("--rate", 0.04, "--dividends", write_csv(dividends, tmp_path / "dividends.csv"))
    summary = run_chain(make_chain(cash=[(0.2, 1.0)]), *flags)
    assert (summary["localvol"]["dividends"], summary["localvol"]["warnings"]) == (1, [])
    assert summary["price"]["inside"] > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("carry", ["implied", "fixed"])
def test_a_given_curve_is_held_also_beyond_the_last_expiry(run_dir, tmp_path, carry):
    curve = pd.DataFrame({"tenor": ["1M", "2Y", "5Y"], "rate": ["4%", "4%", "6%"]})
    flags = ("--rates", write_csv(curve, tmp_path / "rates.csv"), *setting(f"market.carry={carry}"))
    chain = write_csv(make_chain(carry=0.03), tmp_path / "chain.csv")
    fit = fit_local_vol(chain, run_dir, *QUICKLY, *flags)["localvol"]
    assert fit["rate"] == pytest.approx(0.04) == fit["given_rate"]
    held = LocalVol.from_dict(json.loads((run_dir / "localvol.json").read_text())).carry
    assert held.mean_rate(np.array([0.5, 5.0, 30.0])) == pytest.approx([0.04, 0.06, 0.06], abs=1e-4)

    last = pd.read_csv(run_dir / "carry.csv").iloc[-1]
    paid = 0.03 if carry == "implied" else 0.0
    assert last["yield"] == pytest.approx(paid, abs=0.002)
    assert last["dividends_and_borrow"] == pytest.approx(-100 * np.expm1(-paid * last.t), abs=0.2)
    assert fit["carry_by_expiry"][-1]["yield"] == pytest.approx(last["yield"])


@pytest.mark.parametrize(
    ("rate", "carry", "flags", "is_odd"),
    [(0.1, 0.08, (), True), (0.46, 0, (), True), (0.1, 0.08, ("--rate", 0.1), False)],
)
def test_an_implausible_implied_rate_is_warned_of(run_dir, tmp_path, rate, carry, flags, is_odd):
    chain = make_chain("SPX", rate=rate, carry=carry, american=False)
    fit = fit_local_vol(write_csv(chain, tmp_path / "chain.csv"), run_dir, *QUICKLY, *flags)
    assert ("Likely causes" in warnings_of(fit["localvol"])) == is_odd


def test_a_european_chain_keeps_the_configured_sensitivity(run_chain, run_dir, tmp_path):
    chain = make_chain("SPX", american=False, expiries=EXPIRIES[:2])
    summary = run_chain(chain, *setting("model.sensitivity.kind=tanh"))
    assert not summary["calibrate"]["trained"]
    assert "say nothing about the sensitivity" in warnings_of(summary["calibrate"])
    assert (summary["price"]["inside"], summary["price"]["max_shift"]) == (1, 0)

    terms = {"expiry": EXPIRIES[1], "type": "call", "strike": 100}
    book = pd.DataFrame(terms | {"product": ["vanilla", "lookback"]})
    priced = price_book(run_dir, write_csv(book, tmp_path / "book.csv"), "--bounds")
    vanilla, lookback = priced.itertuples()
    assert vanilla.low == vanilla.lov_price == vanilla.high == vanilla.european_price
    assert lookback.lov_price != lookback.lv_price
    assert lookback.low <= lookback.lov_price <= lookback.high
    assert lookback.high - lookback.low > 4 * lookback.std_error


def test_a_tree_can_take_out_the_early_exercise_premium(run_dir):
    summary = fit_local_vol(SAMPLE, run_dir, *SMOKE, *setting("localvol.deamericanise=tree"))
    quotes = pd.read_csv(run_dir / "european_quotes.csv")
    gap = (quotes["tree_premium"] - quotes["premium"]).abs()
    assert summary["localvol"]["tree_premium_gap"]["max"] == pytest.approx(gap.max())
    assert 0 < gap.mean() < 0.25 * quotes["premium"].mean()


def test_a_hostile_symbol_stays_text(run_dir, tmp_path):
    symbol = "=[RED]<IMG SRC=X>"
    chain = make_chain(symbol, expiries=EXPIRIES[:2])
    chain.loc[0, "bid"] = 0.0
    result = invoke("run", write_csv(chain, tmp_path / "<b>.csv"), "--run-dir", run_dir, *SMOKE)
    assert result.exit_code == 0, result.stderr
    assert symbol in result.stdout
    page = (run_dir / "report.html").read_text()
    assert "&lt;IMG SRC=X&gt;" in page
    assert "<IMG" not in page
    assert "<b>.csv" not in page
    for name in ("prices.csv", "rejected.csv"):
        assert set(pd.read_csv(run_dir / name)["root"]) == {f"'{symbol}"}
