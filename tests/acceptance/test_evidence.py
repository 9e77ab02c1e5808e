"""--history, --vix-options and --quotes, on the synthetic index."""

import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import lovcli
from lovcli.calibration.calibrate import calibrate_model
from lovcli.calibration.results import SharedWork
from lovcli.calibration.simulator import Simulator
from lovcli.engine.settings import PdvSettings
from lovcli.progress import StepLog
from lovcli.runs.store.reader import read_fit, read_run
from lovcli.settings import resolve_settings
from tests.acceptance.commands import (
    SMOKE,
    price_book,
    refusal,
    run,
    setting,
    succeed,
    summary_of,
    write_csv,
)
from tests.support import ROOT, SAMPLE

CHAIN, CLOSES, VIX, QUOTES, CONTRACTS = (
    ROOT / "sample_data" / f"index_{name}.csv"
    for name in ("chain", "closes", "vix", "quotes", "contracts")
)
QUICK = setting(
    "localvol.attribution=false",
    "calibration.initial_paths=256",
    "calibration.final_paths=512",
    "calibration.max_rounds=3",
    "calibration.max_epochs=1",
    "pricing.paths=1024",
)
HASTY = (
    *QUICK,
    *setting("calibration.max_rounds=0", "model.sensitivity.kind=zero", "pricing.paths=256"),
)

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    run_dir, inputs = tmp_path_factory.mktemp("learned"), tmp_path_factory.mktemp("inputs")
    closes, vix, quotes = (shutil.copy(path, inputs) for path in (CLOSES, VIX, QUOTES))
    held_out = setting("history.fit_until=2023-09-15")
    longer = setting("calibration.max_epochs=3")
    run(
        CHAIN,
        run_dir,
        "--history",
        closes,
        "--vix-options",
        vix,
        "--quotes",
        quotes,
        *QUICK,
        *held_out,
        *longer,
    )
    shutil.rmtree(inputs)
    return run_dir


@pytest.fixture
def copy(learned, run_dir):
    return shutil.copytree(learned, run_dir)


def test_one_model_meets_the_planted_vix_options_and_barriers(learned):
    summary = summary_of(learned)
    assert summary["calibrate"]["learned_from"] == [
        "history",
        "skew_stickiness",
        "vix_options",
        "quotes",
    ]
    vix = summary["price"]["vix_options"]
    assert vix["rms_vol_points"] < vix["lv_rms_vol_points"] / 3
    quoted = pd.read_csv(learned / "quote_prices.csv")
    mid = (quoted["bid"] + quoted["ask"]) / 2
    assert (quoted["lov_price"] - mid).std() < (quoted["lv_price"] - mid).std() / 3


def test_the_files_have_their_columns_and_the_report_shows_them(learned):
    history, vix = pd.read_csv(learned / "history.csv"), pd.read_csv(learned / "vix_prices.csv")
    assert list(history) == ["date", "close", "model_vol", "held_out"]
    assert history["held_out"].equals(history["date"] > "2023-09-15")
    assert list(vix["model_future"] + vix["basis"]) == pytest.approx(list(vix["future"]))
    assert vix["basis"].abs().max() < 0.3
    page = (learned / "report.html").read_text()
    for words in ("Model, held out", "VIX smiles", "Quoted contracts", "Skew-stickiness ratio"):
        assert words in page
    for words in ("The factor on variance", "Move for a 1% rise", "Good fit to the chain."):
        assert words in page
    tables = pd.read_csv(learned / "vix_tables.csv")
    assert list(tables) == ["expiry", "t", "normal_score", "factor"]
    assert set(tables["expiry"]) == set(vix["expiry"])


def test_the_run_keeps_its_inputs_through_a_new_seed_and_new_filters(learned, copy):
    succeed("price", "--run-dir", copy, "--seed", 1)
    before, after = (pd.read_csv(folder / "vix_prices.csv") for folder in (learned, copy))
    gaps = (before["lov_price"] - after["lov_price"]).abs()
    assert 0 < gaps.mean() < 3 * before["std_error"].mean()
    summary = run(CHAIN, copy, *HASTY, *setting("filters.max_spread=0.1"))
    assert summary["calibrate"]["learned_from"] == ["history", "skew_stickiness", "vix_options"]
    assert "not fitted to --quotes: beside VIX options" in summary["calibrate"]["warnings"][0]
    assert summary["price"]["quoted_contracts"]["quotes"] == 4


@pytest.mark.usefixtures("without_greeks")
def test_the_book_prices_vix_on_the_markets_future_and_seasons_from_the_runs_closes(learned):
    listed = (
        pd.read_csv(learned / "vix_prices.csv").query("type == 'call' and strike == 19").iloc[-1]
    )
    on_vix, begun = (
        {"expiry": listed["expiry"]},
        {"expiry": "2025-09-15", "start_date": "2025-01-02"},
    )
    rows = [
        on_vix | {"product": "vix_future"},
        on_vix | {"product": "vix_option", "type": "call", "strike": 19},
        begun | {"product": "lookback", "type": "put", "monitoring": "daily"},
    ]
    book = lovcli.Run(learned).price(pd.DataFrame(rows))
    highest = pd.read_csv(CLOSES).query("date >= '2025-01-02'")["close"].max()
    expected = [listed["future"], listed["lov_price"], highest - 1000]
    assert list(book["lov_price"]) == pytest.approx(expected, abs=0.1)
    assert "VIX options" in book.attrs["learned_from"]


@pytest.mark.usefixtures("without_greeks")
def test_quotes_and_a_stickiness_each_narrow_the_bounds(run_dir, tmp_path):
    # A barrier's range would be mostly noise on so few paths.
    lookback, widths = write_csv(pd.read_csv(CONTRACTS)[3:4], tmp_path / "in.csv"), []
    for number, flags in enumerate(
        ((), ("--quotes", QUOTES), setting("model.skew_stickiness=1.3"))
    ):
        folder = run_dir / str(number)
        run(CHAIN, folder, *HASTY, *flags, *setting("pricing.paths=1024", "model.kind=pdv"))
        priced = price_book(folder, lookback, "--bounds").iloc[0]
        assert priced["low"] <= priced["lov_price"] <= priced["high"]
        widths.append(priced["high"] - priced["low"])
    assert widths[0] > 1.2 * max(widths[1:]) and min(widths) > 0


@pytest.mark.usefixtures("without_greeks")
def test_a_book_may_start_from_other_closes(copy, tmp_path):
    closes = pd.read_csv(CLOSES)
    closes.loc[len(closes) - 12 : len(closes) - 2, "close"] *= 1 + 0.08 * (np.arange(11) % 2)
    lookback = write_csv(pd.read_csv(CONTRACTS)[3:4], tmp_path / "in.csv")
    paths, other = setting("pricing.paths=4096"), write_csv(closes, tmp_path / "c.csv")
    usual = price_book(copy, lookback, *paths).iloc[0]
    shaken = price_book(copy, lookback, "--history", other, *paths).iloc[0]
    assert abs(shaken["lov_price"] - usual["lov_price"]) > 4 * usual["std_error"]
    assert pd.read_csv(copy / "book.csv")["lov_price"][0] == usual["lov_price"]


def test_quotes_that_no_centred_model_can_reach_are_named_and_lower_the_grade(run_dir, tmp_path):
    quotes = pd.read_csv(CONTRACTS).head(2).assign(bid=[50, 60], ask=[51, 61])
    summary = run(CHAIN, run_dir, "--quotes", write_csv(quotes, tmp_path / "q.csv"), *HASTY)
    first, second = summary["price"]["warnings"]
    assert "line 2: the listed options fix its price" in first
    assert "line 3: it is worth at most the same option with no barrier" in second
    assert (summary["price"]["inside"], summary["report"]["grade"]) == (1, "poor")


@pytest.mark.usefixtures("without_greeks")
def test_new_products_can_be_quoted(run_dir, tmp_path):
    cliquet = pd.read_csv(CONTRACTS).query("product == 'cliquet'")
    run(CHAIN, run_dir, *HASTY)
    local = lovcli.Run(run_dir).price(cliquet)["lv_price"]
    quotes = write_csv(cliquet.assign(bid=1.05 * local, ask=1.11 * local), tmp_path / "q.csv")
    fitted = run(CHAIN, run_dir, "--quotes", quotes, *QUICK)["price"]["quoted_contracts"]
    assert (fitted["lv_inside"], fitted["inside"]) == (0, 1)


def test_a_model_that_the_user_chose_is_kept_and_what_it_cannot_use_is_said(run_dir):
    summary = run(CHAIN, run_dir, "--history", CLOSES, *HASTY, *setting("model.kind=lsv"))
    assert summary["price"]["model"] == "lsv"
    assert "not fitted to --history" in summary["calibrate"]["warnings"][0]


def test_with_no_stickiness_vix_options_leave_the_dynamics_whatever_the_warm_start(
    learned, run_dir
):
    mild = setting("model.kind=pdv", "model.pdv.fast_trend=-1.5", "model.skew_stickiness=none")
    found = run(CHAIN, run_dir, "--vix-options", VIX, "--warm-start", learned, *QUICK, *mild)
    given = PdvSettings(fast_trend=-1.5).model_dump(exclude={"learn"})
    assert found["calibrate"]["dynamics"] == pytest.approx(given)
    assert summary_of(learned)["calibrate"]["dynamics"] != pytest.approx(given)


def test_a_future_that_rises_with_the_spot_draws_a_warning(learned, run_dir, tmp_path):
    # Mirrored about the forward, the chain has a vol that rises with the spot.
    chain = pd.read_csv(CHAIN)
    t = (pd.to_datetime(chain["expiry"]) - pd.to_datetime(chain["quote_date"])).dt.days / 365
    ratio = 1000 * np.exp(0.025 * t) / chain["strike"]
    mirrored = chain.assign(
        type=chain["type"].map({"call": "put", "put": "call"}),
        strike=chain["strike"] * ratio**2,
        bid=chain["bid"] * ratio,
        ask=chain["ask"] * ratio,
    )
    path = write_csv(mirrored.round(3), tmp_path / "mirrored.csv")
    price = run(path, run_dir, "--vix-options", VIX, *HASTY, *setting("model.kind=lov"))["price"]
    assert min(row["future_slope"] for row in price["vix_options"]["futures"]) > 0
    assert any("rise with the spot" in warning for warning in price["warnings"])
    assert not any("rise with" in warning for warning in summary_of(learned)["price"]["warnings"])


def test_a_calibration_to_quotes_resumes_to_the_model_of_an_unbroken_one(learned):
    fit, saved = replace(read_fit(read_run(learned)), calibration=None), []
    brief = {"max_rounds": 4, "initial_paths": 256, "final_paths": 256}
    settings = resolve_settings({"model": {"kind": "pdv"}, "calibration": brief})

    def weights(**how):
        found = calibrate_model(fit, settings, StepLog("calibrate", None), SharedWork(), **how)
        model = Simulator.calibrated(replace(fit, calibration=found.value), settings).model
        return model.coefficients(), model.vix_tables.values

    unbroken = weights(on_checkpoint=saved.append)
    assert len(saved) == 4
    assert unbroken[0].any()
    assert all(map(torch.equal, weights(resume_from=saved[2]), unbroken))


@pytest.mark.usefixtures("without_greeks")
def test_the_bounds_hold_the_prices_of_other_seeds_and_other_dynamics():
    book = pd.read_csv(CONTRACTS).iloc[[1, 3, 4]]
    effort = {"calibration": {"final_paths": 2048}, "localvol": {"attribution": False}}

    def fitted(**settings):
        return lovcli.fit(CHAIN, effort | settings, vix_options=VIX)

    own = fitted()
    bounded = own.price(book, bounds=True)
    assert bounded[["low_model", "high_model"]].stack().str.match("more |less ").all()
    other = {"kind": "pdv", "pdv": {"fast_trend": -2.0, "slow_bend": 0.3, "fast_mass_speed": 16}}
    for model in (fitted(seed=1), fitted(model=other)):
        assert model.summary["price"]["vix_options"]["inside"] > 0.85
        prices = model.price(book)["lov_price"]
        assert prices.between(bounded["low"], bounded["high"]).all()
    assert ((prices - bounded["lov_price"]).abs() > 3 * bounded["std_error"]).any()


def test_a_vix_chain_is_sent_to_its_option(run_dir):
    assert "--vix-options" in refusal("run", VIX, "--run-dir", run_dir)


def test_vix_options_on_another_underlying_are_refused(run_dir):
    message = refusal("run", SAMPLE, "--run-dir", run_dir, "--vix-options", VIX, *SMOKE)
    assert "not on its volatility" in message


def test_a_batch_takes_a_history(run_dir):
    succeed("batch", CHAIN, "--run-dir", run_dir, "--history", CLOSES, "--workers", 1, *HASTY)
    assert summary_of(run_dir / "SYNTHETIC_2025-09-15")["calibrate"]["learned_from"] == ["history"]


@pytest.mark.usefixtures("without_greeks")
def test_six_barriers_from_a_planted_sensitivity_price_six_others(run_dir, tmp_path):
    up = [("up_and_out", "call", 1000, level) for level in (1060, 1080, 1100)]
    down = [("down_and_out", "put", 1000, level) for level in (920, 890, 860)]
    rows = [(expiry, *terms) for expiry in ("2025-11-21", "2025-12-19") for terms in up + down]
    barriers = pd.DataFrame(rows, columns=["expiry", "product", "type", "strike", "barrier"])
    seen = (barriers.index + barriers.index // 6) % 2 == 0
    run(CHAIN, run_dir, *setting("localvol.attribution=false"))
    tanh = {"model": {"sensitivity": {"kind": "tanh", "amplitude": 0.45}}}
    true = lovcli.Run(run_dir).price(barriers, settings=tanh)["lov_price"]
    quotes = write_csv(
        barriers.assign(bid=0.995 * true, ask=1.005 * true)[seen], tmp_path / "q.csv"
    )
    brief = setting("calibration.final_paths=2048", "calibration.max_epochs=1")
    succeed("calibrate", "--run-dir", run_dir, "--quotes", quotes, *brief)
    found = lovcli.Run(run_dir).price(barriers[~seen])
    error, local_error = (
        np.linalg.norm(found[name] - true[~seen]) for name in ("lov_price", "lv_price")
    )
    assert error < local_error / 3
