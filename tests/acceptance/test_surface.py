"""`Model.surface`, against closed forms and against the smiles that a run writes."""

import datetime as dt
from statistics import NormalDist

import numpy as np
import pandas as pd
import pytest

import lovcli
from lovcli.calibration.results import Fit, LocalVolFit, MarketData
from lovcli.localvol.black import undiscounted_price
from lovcli.localvol.model import LocalVol
from lovcli.localvol.tables import surface_table
from lovcli.runs.store.reader import read_fit, read_run
from lovcli.runs.surface import vol_surface
from tests.acceptance.commands import invoke, setting, succeed, write_csv
from tests.acceptance.days import MONDAY, TUESDAY, chain, model
from tests.support import facts, flat

VOL, RATE, YIELD = 0.3, 0.05, 0.02
COLUMNS = (
    "expiry t forward discount strike delta implied_vol variance_strike forward_vol extrapolated "
    "symbol quote_date spot"
)


def surface_of(model: LocalVol, tenors=None, deltas=None, strikes=None):
    """Of a synthetic chain with strikes from 80 to 120, at one month and at one year."""
    expiries = [dt.date(2025, 10, 15), dt.date(2026, 9, 15)] * 2
    quotes = pd.DataFrame(
        {"expiry": expiries, "t": map(facts().years_to, expiries), "strike": [80, 80, 120, 120]}
    )
    fit = Fit(MarketData(facts(), quotes), LocalVolFit(model, None))
    return vol_surface(fit, tenors, deltas, strikes)


def test_flat_vol_gives_blacks_strikes_and_deltas():
    table = surface_of(flat(VOL, RATE, YIELD), "1y,45d,3y", "1p,25p,atm,25c,75c", ["70%", 110])
    assert list(table) == COLUMNS.split()
    assert list(table["expiry"].unique()) == ["2025-10-30", "2026-09-15", "2028-09-15"]
    t = np.repeat([45, 365, 1096], 7) / 365
    forward, deviation, normal = 100 * np.exp((RATE - YIELD) * t), VOL * np.sqrt(t), NormalDist()
    expected = {"t": t, "forward": forward, "discount": np.exp(-RATE * t)}
    for column, values in expected.items():
        assert table[column].to_numpy() == pytest.approx(values, rel=1e-12)
    for column in ("implied_vol", "variance_strike", "forward_vol"):
        assert table[column].to_numpy() == pytest.approx(VOL, abs=3e-4)

    d1 = np.log(forward / table["strike"]) / deviation + deviation / 2
    deltas = d1.map(normal.cdf).to_numpy().reshape(3, 7) - [1, 1, 0, 0, 0, 1, 0]
    deltas[2, 6] -= forward[-1] > 110
    assert table["delta"].to_numpy() == pytest.approx(deltas.ravel(), abs=1e-4)
    by_tenor = table[["delta", "strike"]].to_numpy().reshape(3, 7, 2)
    assert (by_tenor[:, [0, 1, 3, 4], 0] == [-0.01, -0.25, 0.25, 0.75]).all()
    assert by_tenor[:, 2, 1] == pytest.approx(forward[::7])
    assert by_tenor[:, 5:, 1] == pytest.approx(np.tile([70, 110], (3, 1)))


def test_far_in_the_tails_a_vol_is_right_or_blank():
    table = surface_of(flat(VOL), "1d,1w,1m,1y", strikes=np.geomspace(10, 1000, 200))
    assert table["implied_vol"].dropna().to_numpy() == pytest.approx(VOL, abs=5e-4)
    deviations = np.log(table["strike"] / table["forward"]).abs() / (VOL * np.sqrt(table["t"]))
    assert table["implied_vol"][deviations < 3.99].notna().all()


def test_what_no_quote_surrounds_is_extrapolated():
    table = surface_of(flat(), ["1w", "3m", dt.date(2026, 9, 15), "2y"], strikes="70%,100,120")
    outside = [[True] * 3, [True, False, False], [True, False, False], [True] * 3]
    assert table["extrapolated"].to_numpy().reshape(4, 3).tolist() == outside


def test_a_usual_delta_that_cannot_be_priced_is_left_out_and_one_asked_for_is_refused():
    table = surface_of(flat(1.1), "4y")  # the 1-delta call is at 1,900 times the forward
    assert table["delta"].iloc[-1] == 0.1
    assert table["implied_vol"].to_numpy() == pytest.approx(1.1, abs=2e-4)
    with pytest.raises(lovcli.InputError, match=r"has a delta of 0\.01"):
        surface_of(flat(1.1), "4y", "1c")


def test_a_tenor_that_ends_on_a_saturday_moves_to_monday():
    assert set(surface_of(flat(), "5d,1w", "atm")["expiry"]) == {"2025-09-22"}


@pytest.mark.parametrize(
    ("name", "text"),
    [
        *(("tenors", text) for text in ("45", "0d", "2020-01-17", "99999y", "3m,")),
        *(("deltas", text) for text in ("25", "0.25p", "100c")),
        *(("strikes", text) for text in ("0.7", "-5", "nan", "high", [])),
    ],
)
def test_what_is_not_understood_is_refused(name, text):
    with pytest.raises(lovcli.InputError, match=name[:-1]):
        surface_of(flat(), **{name: text})


def test_it_agrees_with_the_smiles_of_a_run(smoke):
    model, smiles = lovcli.Run(smoke).model, pd.read_parquet(smoke / "implied_vol.parquet")
    usual = model.surface()
    assert len(usual) == 9 * smiles["t"].nunique()
    for (t, smile), (_, own) in zip(smiles.groupby("t"), usual.groupby("t"), strict=True):
        at_strikes = model.surface(own["expiry"].iloc[0], strikes=smile["strike"])
        for column in ("t", "forward", "implied_vol"):
            assert at_strikes[column].to_numpy() == pytest.approx(smile[column], abs=3e-4)
        deviation = np.interp(own["strike"], smile["strike"], smile["implied_vol"]) * np.sqrt(t)
        d1 = np.log(own["forward"] / own["strike"]) / deviation + deviation / 2
        calls = d1.map(NormalDist().cdf).to_numpy()
        assert calls[[2, 3, 5, 6]] == pytest.approx([0.9, 0.75, 0.25, 0.1], abs=5e-4)

    at_the_money = usual[usual["strike"] == usual["forward"]]
    periods = np.diff(at_the_money["t"], prepend=0)
    total = (at_the_money["forward_vol"] ** 2 * periods).cumsum().to_numpy()
    assert total == pytest.approx(at_the_money["implied_vol"] ** 2 * at_the_money["t"])


def test_the_variance_strike_is_that_of_the_log_contract(smoke):
    table = lovcli.Run(smoke).model.surface("2m", strikes=np.geomspace(30, 900, 600)).dropna()
    strike, (t, forward) = table["strike"].to_numpy(), table[["t", "forward"]].iloc[0]
    deviation = table["implied_vol"].to_numpy() * np.sqrt(t)
    prices = undiscounted_price(forward, strike, np.sign(strike - forward), deviation)
    replicated = np.sqrt(2 / t * np.trapezoid(prices / strike**2, strike))
    assert table["variance_strike"].iloc[0] == pytest.approx(replicated, abs=2e-4)


def test_the_command_writes_the_table_that_python_gives(smoke, tmp_path):
    asked = {"tenors": "45d,2025-11-21", "deltas": "25p,atm", "strikes": "70%,250"}
    flags = [word for name, text in asked.items() for word in (f"--{name}", text)]
    out = tmp_path / "surface.csv"
    assert invoke("surface", "--run-dir", smoke, *flags, "--out", out).exit_code == 0
    pd.testing.assert_frame_equal(pd.read_csv(out), lovcli.Run(smoke).model.surface(**asked))
    refused = invoke("surface", "--run-dir", smoke, "--out", smoke / "prices.csv")
    assert refused.exit_code == 2 and "would overwrite" in refused.stderr


@pytest.mark.slow
def test_closes_given_later_keep_a_warm_fit_and_reach_every_table(tmp_path):
    quick = setting("localvol.attribution=false", "model.pdv.learn=false")
    earlier, later = tmp_path / "monday", tmp_path / "tuesday"
    model(MONDAY).save(earlier)
    quotes = write_csv(chain(TUESDAY), tmp_path / "chain.csv")
    succeed("run", quotes, "--run-dir", later, "--warm-start", earlier, *quick)
    fit, without = (
        (later / "localvol.json").read_bytes(),
        pd.read_parquet(later / "localvol.parquet"),
    )
    closes = {"date": pd.bdate_range(end=TUESDAY, periods=1300), "close": [970, 1000] * 650}
    history = write_csv(pd.DataFrame(closes), tmp_path / "closes.csv")
    for _ in range(2):
        summary = succeed("calibrate", "--run-dir", later, "--history", history)
        assert (later / "localvol.json").read_bytes() == fit
    assert summary["localvol"]["long_end"]["vol_of_closes"] == pytest.approx(0.49, abs=0.01)

    def far_vol(table):
        return table[(table["t"] == 10) & table["spot"].between(1000, 1500)]["local_vol"].mean()

    exported = pd.read_parquet(later / "localvol.parquet")
    assert far_vol(exported) > 1.3 * far_vol(without)
    pd.testing.assert_frame_equal(exported, surface_table(read_fit(read_run(later)).local.model))
