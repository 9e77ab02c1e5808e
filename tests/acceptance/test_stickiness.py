"""`model.skew_stickiness`: what is fitted to it, and what `model_delta` then implies."""

import pandas as pd
import pytest

import lovcli
from benchmarks.stickiness import implied_by_model_delta
from tests.acceptance.commands import refusal, run, setting
from tests.support import ROOT

CHAIN, CLOSES, VIX = (ROOT / "sample_data" / f"index_{x}.csv" for x in ("chain", "closes", "vix"))
QUICK = setting("localvol.attribution=false", "calibration.final_paths=2048")
HASTY = (*QUICK, *setting("calibration.final_paths=256", "pricing.paths=256"))


@pytest.mark.slow
@pytest.mark.parametrize(("target", "vix"), [(1.3, None), (1.8, None), (1.3, VIX)])
def test_model_delta_has_the_stickiness_that_was_asked_for(target, vix):
    settings = {"model": {"skew_stickiness": target}, "localvol": {"attribution": False}}
    model = lovcli.fit(CHAIN, settings, history=CLOSES, vix_options=vix)
    assert implied_by_model_delta(model, (1, 2, 4)) == pytest.approx(target, abs=0.15)
    table = model.table("stickiness")
    assert table["lov_stickiness"].to_numpy() == pytest.approx(target, abs=0.15)
    assert table["std_error"].max() < 0.05
    assert "skew_stickiness" in model.summary["calibrate"]["learned_from"]
    if vix:
        fitted = model.summary["price"]["vix_options"]
        assert fitted["fitted_inside"] > 0.85
        assert max(future["future_slope"] for future in fitted["futures"]) < 0


def test_local_vols_stickiness_is_bergomis_two_and_is_that_of_its_delta():
    model = lovcli.fit(CHAIN, {"localvol": {"attribution": False}})
    table = model.table("stickiness")
    assert list(table["lov_stickiness"]) == pytest.approx(list(table["lv_stickiness"]))
    assert table["lv_stickiness"][0] == pytest.approx(2, abs=0.2)  # the limit at short maturities
    assert implied_by_model_delta(model, (1, 2)) == pytest.approx(
        table["lv_stickiness"][:2], abs=0.05
    )


@pytest.mark.parametrize(
    ("flags", "target"),
    [
        (("--symbol", "SPX"), 1.3),
        (("--symbol", "SPX", *setting("model.skew_stickiness=none")), None),
        (("--symbol", "SPX", *setting("model.pdv.learn=false")), None),
        (("--symbol", "ACME"), None),
    ],
)
def test_only_an_index_has_a_target_by_default(flags, target, run_dir, tmp_path):
    chain = tmp_path / "chain.csv"
    pd.read_csv(CHAIN).drop(columns="symbol").to_csv(chain, index=False)
    fitted = run(chain, run_dir, *flags, *HASTY, *setting("model.kind=pdv"))["calibrate"]
    assert fitted.get("skew_stickiness", {}).get("target") == target
    assert (fitted["dynamics"]["fast_trend"] == -2.5) == (target is None)
    assert ('"name":"Target"' in (run_dir / "report.html").read_text().replace(" ", "")) == bool(
        target
    )


@pytest.mark.slow
def test_lov_goes_toward_the_target_as_far_as_its_bounds_let_it_and_says_how_far(run_dir):
    fitted = run(CHAIN, run_dir, *QUICK, *setting("model.skew_stickiness=0.5"))["calibrate"]
    table = pd.read_csv(run_dir / "stickiness.csv")
    assert (table["lov_stickiness"] < table["lv_stickiness"] - 0.2).all()
    assert fitted["skew_stickiness"]["highest"] == pytest.approx(
        table["lov_stickiness"].max(), abs=0.1
    )
    assert "bounds and the quotes let it go no further" in fitted["warnings"][0]


def test_a_target_that_the_model_cannot_use_is_said(run_dir):
    flags = setting("model.skew_stickiness=1.3", "model.kind=lsv")
    [warning] = run(CHAIN, run_dir, *HASTY, *flags)["calibrate"]["warnings"]
    assert "not fitted to model.skew_stickiness" in warning


@pytest.mark.parametrize("given", ["off", "13", "130%", "high"])
def test_what_is_no_stickiness_is_refused_once(given, run_dir):
    flags = setting(f"model.skew_stickiness={given}")
    assert refusal("run", CHAIN, "--run-dir", run_dir, *flags).count("from 0 to 4") == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pairs/SPX_2019-12-20.csv", "public_files/cboe_spx_20200320.dat"])
def test_real_days_of_spx_have_the_markets_stickiness(market_data, name):
    settings = {"filters": {"monthly_only": "public" in name}, "localvol": {"attribution": False}}
    closes = market_data / "history/SPX_closes.csv"
    model = lovcli.fit(market_data / name, settings, history=closes)
    assert implied_by_model_delta(model, (1, 3, 6, 12)) == pytest.approx(1.3, abs=0.2)
