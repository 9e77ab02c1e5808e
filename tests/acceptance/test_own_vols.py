"""A desk's own vols or mids, in place of a chain or after its last expiry."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import lovcli
from tests.acceptance.commands import (
    fit_local_vol,
    invoke,
    price_book,
    refusal,
    run,
    setting,
    succeed,
    write_csv,
)
from tests.localvol import sx5e
from tests.support import ROOT

INDEX = ROOT / "sample_data" / "index_chain.csv"
MARKET = ("--date", "2025-09-15", "--spot", 1000, "--rate", 0.04)
MATRIX = """Tenor,Forward,80%,90%,100%,110%,120%
1M,1001.7,31.2,27.4,24.1,22.6,23.0
3M,1004.9,29.8,26.9,24.5,23.0,22.7
1Y,1020.1,28.1,26.4,25.0,23.9,23.3
"""
QUICK = setting("pricing.paths=1024")
LOCAL_VOL = setting("model.sensitivity.kind=zero", "pricing.greeks=false")


def written(path, text):
    path.write_text(text)
    return path


def surface(run_dir, *args):
    out = run_dir.with_suffix(".csv")
    result = invoke("surface", "--run-dir", run_dir, "--out", out, *args)
    assert result.exit_code == 0, result.stderr
    return pd.read_csv(out)


def black_call(forward, strike, vol, t, rate):
    d1 = np.log(forward / strike) / (vol * t**0.5) + vol * t**0.5 / 2
    return np.exp(-rate * t) * (forward * norm.cdf(d1) - strike * norm.cdf(d1 - vol * t**0.5))


def calls(tmp_path, expiries, strikes):
    terms = {"type": "call", "exercise": "european", "expiry": expiries, "strike": strikes}
    years = (pd.to_datetime(expiries) - pd.Timestamp("2025-09-15")).days.to_numpy() / 365
    return write_csv(pd.DataFrame(terms), tmp_path / "calls.csv"), years


@pytest.mark.slow
def test_the_surface_fitted_again_gives_its_vols_and_a_notes_price(tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    grid = ("--tenors", "1m,3m,6m,1y,2y")
    fit_local_vol(INDEX, first)
    vols = surface(first, *grid)
    fit_local_vol(first.with_suffix(".csv"), second)
    again = surface(second, *grid)
    assert (again.implied_vol - vols.implied_vol).abs().max() < 0.001
    assert np.allclose(again[["forward", "discount"]], vols[["forward", "discount"]], rtol=1e-9)
    market = ["symbol", "quote_date", "spot"]
    pd.testing.assert_frame_equal(again[market], vols[market])
    note = written(
        tmp_path / "note.csv",
        "product,notional,expiry,monitoring,coupon,coupon_barrier,barrier\n"
        "autocallable,100,2027-09-15,quarterly,2%,70%,70%",
    )
    before, after = (price_book(path, note, *LOCAL_VOL).lv_price[0] for path in (first, second))
    assert after == pytest.approx(before, rel=5e-4)


@pytest.mark.slow
def test_a_whole_run_on_a_matrix_is_graded_in_vol_points(tmp_path, run_dir):
    chain = written(tmp_path / "vols.csv", MATRIX)
    result = invoke("run", chain, "--run-dir", run_dir, *MARKET, *QUICK)
    said = " ".join(result.stdout.split())
    assert "Good fit to the vols" in said and "tolerance of 0.1" in said
    for text in said, (run_dir / "report.html").read_text().split('<h2 id="prices"')[0]:
        assert "inside bid and ask" not in text
    fitted = surface(run_dir, "--strikes", "80%,90%,100%,110%,120%")
    given = pd.read_csv(chain)
    errors = np.abs(100 * fitted.implied_vol - given.iloc[:, 2:].to_numpy().ravel())
    assert errors.max() < 0.05
    assert list(fitted.forward[::5]) == pytest.approx(given.Forward, rel=1e-9)
    summary = run(chain, run_dir)
    assert summary["ingest"]["marks"] == {"kind": "vol", "count": 15, "vol_tolerance": 0.1}
    assert summary["localvol"]["marks"]["max_vol_points"] < 0.05


@pytest.mark.slow
def test_a_calendar_arbitrage_is_named_and_spoils_the_grade(tmp_path, run_dir):
    chain = written(tmp_path / "vols.csv", "tenor,vol\n3M,25\n6M,40\n9M,28\n1Y,35")
    summary = run(chain, run_dir, *MARKET, *QUICK)
    [named] = summary["localvol"]["marks"]["arbitrage"]
    assert named.startswith("a calendar on 2026-03-16 (T = 0.499) against 2026-06-15")
    assert summary["report"]["grade"] == "poor"


def test_the_one_butterfly_in_andreasen_and_huges_vols_is_named(tmp_path, run_dir):
    rows = [(days, *point) for days, smile in sx5e.SMILES.items() for point in smile]
    chain = write_csv(pd.DataFrame(rows, columns=["days", "moneyness", "vol"]), tmp_path / "a.csv")
    market = ("--date", "2010-03-01", "--spot", sx5e.SPOT, "--rate", 0, "--symbol", "SX5E")
    local = fit_local_vol(chain, run_dir, *market)["localvol"]
    [named] = local["marks"]["arbitrage"]
    assert named == "a butterfly on 2014-12-08 (T = 4.775), at 1625.9, 1829.2, 2032.4"
    assert any(named in warning for warning in local["warnings"])
    assert local["marks"]["mean_vol_points"] < 0.028  # that of QuantLib's fit


@pytest.mark.slow
@pytest.mark.parametrize("text", ["implied_vol\n31%", "expiry,strike,vol\n2025-12-19,1100,0.31"])
def test_one_vol_prices_every_european_at_blacks_value(tmp_path, run_dir, text):
    # The closes and the index's usual vol would both pull a long end down.
    history = ("--history", ROOT / "sample_data" / "index_closes.csv", "--symbol", "SPX")
    close = setting("market.settlement=close", "market.dividend_yield=0.01")
    fixed = setting("model.kind=lov")
    run(written(tmp_path / "flat.csv", text), run_dir, *MARKET, *history, *close, *fixed, *QUICK)
    vols = surface(run_dir, "--tenors", "3d,5m,4y,12y", "--deltas", "1p,atm,5c").implied_vol
    assert (vols - 0.31).abs().max() < 5e-4
    strikes = np.array([1010, 700, 1500])
    book, t = calls(tmp_path, ["2025-09-25", "2027-01-06", "2032-09-15"], strikes)
    prices = price_book(run_dir, book, *setting("pricing.greeks=false")).lv_price
    expected = black_call(1000 * np.exp(0.03 * t), strikes, 0.31, t, 0.04)
    assert list(prices) == pytest.approx(expected, rel=2e-4)


@pytest.mark.slow
def test_marks_set_the_long_end_and_change_neither_the_chain_nor_its_carry(tmp_path):
    alone, marked = tmp_path / "alone", tmp_path / "marked"
    text = "Tenor,80%,100%,120%\n1M,50,50,50\n3Y,26,24,22.5\n5Y,27.5,26,24.8"
    fit_local_vol(INDEX, alone)
    summary = succeed(
        "run", INDEX, written(tmp_path / "marks.csv", text), "--run-dir", marked, *QUICK
    )
    assert summary["ingest"]["rejected_by_reason"]["within_chain"] == 3
    assert summary["report"]["grades"] == {"chain": "good", "marks": "good"}
    before, after = (surface(x, "--tenors", "1m,5y", "--deltas", "atm") for x in (alone, marked))
    assert after.implied_vol[0] == pytest.approx(before.implied_vol[0], abs=2e-4)
    assert np.allclose(after[["forward", "discount"]], before[["forward", "discount"]], rtol=1e-4)
    book, t = calls(tmp_path, ["2030-09-16"], [1000])
    low, high = black_call(after.forward[1], 1000, np.array([0.2597, 0.2603]), t, 0)
    assert low < price_book(marked, book, *LOCAL_VOL).lv_price[0] / after.discount[1] < high


@pytest.mark.slow
def test_mids_alone_give_the_vols_of_their_bids_and_asks(tmp_path):
    quoted, mids = tmp_path / "quoted", tmp_path / "mids"
    table = pd.read_csv(INDEX).query("bid > 0").eval("mid = (bid + ask) / 2")
    fit_local_vol(INDEX, quoted)
    summary = fit_local_vol(write_csv(table.drop(columns=["bid", "ask"]), tmp_path / "a.csv"), mids)
    assert summary["ingest"]["marks"]["vol_tolerance"] == 0.5
    assert (surface(mids).implied_vol - surface(quoted).implied_vol).abs().max() < 0.001


@pytest.mark.slow
def test_python_takes_a_frame_of_vols():
    frame = pd.DataFrame([[27.4, 24.1], [26.4, 25.0]], ["3M", "1Y"], ["90%", "100%"])
    model = lovcli.fit(frame, {"market": {"date": "2025-09-15", "spot": 50, "rate": 0.04}})
    vols = model.surface(strikes=[45, 50]).implied_vol
    assert list(vols) == pytest.approx([0.274, 0.241, 0.264, 0.25], abs=2e-4)


def test_vols_are_no_vix_options(tmp_path, run_dir):
    vols = written(tmp_path / "vix.csv", "spot,tenor,vol\n16,1M,90\n16,2M,80")
    assert "no bid and ask" in refusal("run", INDEX, "--vix-options", vols, "--run-dir", run_dir)
