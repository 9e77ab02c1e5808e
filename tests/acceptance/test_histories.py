"""What a history's splits and bad closes do to a book, through the commands and the API."""

import shutil

import numpy as np
import pandas as pd
import pytest

import lovcli
from tests.acceptance.commands import (
    SMOKE,
    fit_local_vol,
    price_book,
    refusal,
    run,
    setting,
    succeed,
    summary_of,
    write_csv,
)
from tests.support import ROOT

CHAIN, CLOSES = (ROOT / "sample_data" / f"index_{name}.csv" for name in ("chain", "closes"))
PRICES_ALONE = setting("pricing.greeks=false")
LOCAL_VOL = setting(
    "market.exercise=european", "model.sensitivity.learn=false", "model.sensitivity.kind=zero"
)


@pytest.fixture(scope="module")
def crashed(tmp_path_factory):
    """A run whose raw closes fell by a third, their file, that day, and a put struck before it."""
    folder, closes = tmp_path_factory.mktemp("crashed"), pd.read_csv(CLOSES).tail(100)
    closes["close"] *= np.where(np.arange(100) < 70, 1.5, 1)
    history, expiry = write_csv(closes, folder / "closes.csv"), pd.read_csv(CHAIN)["expiry"].min()
    put = {"type": "put", "strike": "100%", "expiry": expiry, "start_date": closes["date"].iloc[60]}
    hasty = setting("model.pdv.learn=false", "localvol.attribution=false")
    run(CHAIN, folder / "run", "--history", history, *SMOKE, *hasty)
    book = write_csv(pd.DataFrame([put]), folder / "book.csv")
    return folder / "run", history, closes["date"].iloc[70], book, closes["close"].iloc[60]


def test_a_guessed_split_is_refused_for_fixings_and_told_where_only_the_model_uses_it(crashed):
    run_dir, _, day, book, _ = crashed
    [warning] = summary_of(run_dir)["history"]["warnings"]
    assert "line 72" in warning
    given = "--run-dir", run_dir, "--contracts", book
    assert f"history.splits={day}:1" in refusal("price", *given)
    assert f"history.splits={day}:1" in refusal("explain", "--since", run_dir, *given)
    new = pd.read_csv(book).drop(columns="start_date").assign(product="asian")
    priced = lovcli.Run(run_dir).price(new, settings={"pricing": {"greeks": False}})
    assert warning in priced.attrs["warnings"]


def test_a_download_under_the_runs_ticker_passes_strict_and_anothers_is_refused(crashed, tmp_path):
    book, run_dir, closes = crashed[3], tmp_path / "run", pd.read_csv(CLOSES).tail(100)
    run(CHAIN, run_dir, *SMOKE, *LOCAL_VOL)
    days = closes[["date", "close"]].to_csv(index=False, header=False)
    right, other = (tmp_path / f"{ticker}.csv" for ticker in ("SYNTHETIC", "OTHER"))
    for path in right, other:
        path.write_text(f"Price,Close\nTicker,{path.stem}\nDate,\n{days}")
    given = "price", "--run-dir", run_dir, "--contracts", book, "--history", other
    assert "closes of OTHER, not SYNTHETIC" in refusal(*given)
    priced = price_book(run_dir, book, "--history", right, "--strict", *PRICES_ALONE)
    by_hand = write_csv(
        pd.read_csv(book).assign(strike=closes["close"].iloc[60]), tmp_path / "k.csv"
    )
    expected = price_book(run_dir, by_hand, "--history", right, *PRICES_ALONE)
    assert priced["lv_price"][0] == pytest.approx(expected["lv_price"][0])


def test_the_setting_overrules_the_guess_and_makes_the_closes_stale(crashed, tmp_path):
    run_dir, history, day, book, start_spot = crashed
    run_dir, real = shutil.copytree(run_dir, tmp_path / "run"), setting(f"history.splits={day}:1")
    at = "--run-dir", run_dir
    assert "Give --history again" in refusal("price", *at, "--contracts", book, *real)
    assert "Give --history again" in refusal("calibrate", *at, *real)
    for_one_call = price_book(run_dir, book, "--history", history, *real, *PRICES_ALONE)
    assert not succeed("calibrate", *at, "--history", history, *real)["history"]["warnings"]
    stored = price_book(run_dir, book, *PRICES_ALONE)
    assert "line 72" not in " ".join(summary_of(run_dir)["book"]["warnings"])
    in_the_money = start_spot - summary_of(run_dir)["ingest"]["spot"]
    for priced in for_one_call, stored:
        assert priced["lv_price"][0] == pytest.approx(in_the_money, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("chain", "history", "book", "row", "right", "warning"),
    [
        ("flat30", "cases/histories/crash30", "seasoned30", 1, 42.49, None),
        ("flat_gme", "public_files/gme_yahoo", "gme", 0, 15.66, None),
        ("flat30", "cases/histories/spike30", "seasoned30", 0, 0.82, "line 96"),
        ("flat25", "cases/histories/pence25", "seasoned25", 0, -0.0024, "lines 476 to 478"),
    ],
)
def test_known_cases(market_data, run_dir, chain, history, book, row, right, warning):
    rate = 0.02 if "gme" in chain else 0.05
    cases = market_data / "cases"
    fit_local_vol(cases / f"chains/{chain}.csv", run_dir, "--rate", rate, *SMOKE, *LOCAL_VOL)
    given = "--history", market_data / f"{history}.csv", *PRICES_ALONE
    priced = price_book(run_dir, cases / f"books/{book}.csv", *given)
    assert priced["lv_price"][row] == pytest.approx(right, abs=0.006 if right > 0 else 2e-4)
    told = [w for w in summary_of(run_dir)["book"]["warnings"] if history.split("/")[-1] in w]
    assert [warning in each for each in told] == [True] * bool(warning)
