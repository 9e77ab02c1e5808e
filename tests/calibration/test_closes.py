"""The fit to daily closes: against planted dynamics, and against GJR-GARCH on real ones."""

import datetime as dt
import runpy
from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.optimize

from lovcli.calibration.history import Closes, fit_history
from lovcli.engine.dynamics import START, Dynamics
from lovcli.engine.settings import PdvSettings
from lovcli.errors import InputError
from lovcli.market.settings import InputSettings
from lovcli.readers.closes.history import read_history
from tests.support import ROOT, facts

DEFAULT = Dynamics.of(PdvSettings(), typical_vol=0.2, least_share=0.4)
PLANTED = PdvSettings(base=0.3, fast_trend=-1.0, slow_trend=-0.5, fast_mass=0.3, slow_mass=0.4)


def planted_closes(seed):
    return runpy.run_path(ROOT / "sample_data" / "make_index.py")["simulated_closes"](
        PLANTED, 40, seed
    )


@pytest.fixture(scope="module")
def simulated():
    return planted_closes(0)


def fit(table, until=None, learn=True, **chain):
    closes = table.assign(log_return=np.log(table["close"]).diff(), traded=table["close"])
    return fit_history(Closes(closes, facts(**{"spot": 1000.0} | chain)), DEFAULT, until, learn)


@pytest.mark.slow
def test_planted_dynamics_are_recovered(simulated):
    fitted, default = fit(simulated), fit(simulated, learn=False)
    errors = [
        np.log(each.table["model_vol"] / simulated["true_vol"])[250:-1].std()
        for each in (fitted, default)
    ]
    assert errors[0] < errors[1] / 3
    # The masses stand in for each other, so one history pins fast_mass only to about 0.06.
    fits = [fitted, *(fit(planted_closes(seed)) for seed in range(1, 5))]
    found = [each.dynamics.as_settings() for each in fits]
    for name in ("fast_trend", "slow_trend", "fast_mass"):
        planted, usual = getattr(PLANTED, name), getattr(PdvSettings(), name)
        assert abs(np.mean([each[name] for each in found]) - planted) < 0.4 * abs(
            usual - planted
        ), name


def test_a_short_history_stays_near_the_default(simulated):
    short, long = (fit(simulated.tail(days)) for days in (60, 5000))
    assert short.figures["weight_of_default"] > 0.7 > 0.35 > long.figures["weight_of_default"]
    assert (
        short.dynamics.as_settings()["fast_trend"] < -2 < long.dynamics.as_settings()["fast_trend"]
    )


def test_changing_closes_after_a_date_changes_nothing_before_it(simulated):
    table = simulated.tail(1000).reset_index(drop=True)
    changed = table.assign(close=table["close"] * np.where(table.index > 800, 0.8, 1))
    before, after = (fit(each, until=table["date"][600]).table for each in (table, changed))
    assert before[:801].equals(after[:801])
    assert after["model_vol"][801] > 2 * before["model_vol"][801]
    assert list(before["held_out"]) == [False] * 601 + [True] * 399


def test_the_memory_starts_from_the_last_closes_and_fades_if_they_are_old(simulated):
    table = simulated.tail(300).reset_index(drop=True)
    fallen = table.assign(close=table["close"] * np.where(table.index == 299, 0.95, 1))
    calm, shaken = (fit(each, learn=False).dynamics.start.tolist() for each in (table, fallen))
    assert shaken[0] - calm[0] == pytest.approx(np.log(0.95) * -np.expm1(-55 / 252) / (55 / 252))
    assert shaken[2] > calm[2]
    faded = fit(fallen, learn=False, quote_date=dt.date(2030, 1, 2), spot=950.0).dynamics
    assert [faded.values[name] for name in START] == pytest.approx([0] * 4, abs=0.01)


def test_a_fit_that_stops_short_is_refused(simulated, monkeypatch):
    one_step = partial(scipy.optimize.minimize, options={"maxiter": 1})
    monkeypatch.setattr(scipy.optimize, "minimize", one_step)
    with pytest.raises(InputError, match="did not converge"):
        fit(simulated.tail(2000))


def against_gjr(path, today, until):
    """The held-out QLIKE less GJR-GARCH's, and the held-out rows."""
    from arch import arch_model

    chain = facts(quote_date=today)
    closes = read_history(path, InputSettings(), chain).closes
    found = fit_history(Closes(closes, chain), DEFAULT, until, learn=True)
    returns, n_fitted = 100 * closes["log_return"].to_numpy()[1:], found.figures["days_fitted"]
    garch = arch_model(returns, mean="Zero", p=1, o=1, q=1, dist="t")
    theirs = garch.fix(garch.fit(last_obs=n_fitted, disp="off").params).conditional_volatility ** 2
    ours = (100 * found.table["model_vol"].to_numpy()[:-1]) ** 2 / 252
    gap = np.log(ours / theirs) + returns**2 * (1 / ours - 1 / theirs)
    return gap[n_fitted:].mean(), found.table.query("held_out")


def test_spx_beats_gjr_and_follows_vix(market_data):
    folder = market_data / "history"
    gap, held_out = against_gjr(
        folder / "SPX_closes.csv", dt.date(2023, 2, 15), dt.date(2018, 12, 31)
    )
    vix = pd.read_csv(folder / "vix_cboe.csv", parse_dates=["DATE"])
    vix = vix.set_index(vix["DATE"].dt.date)["CLOSE"]
    assert gap < -0.03
    assert held_out.set_index("date")["model_vol"].corr(vix) ** 2 >= 0.84


def test_amzn_keeps_up_with_gjr(market_data):
    path = market_data / "history" / "AMZN_closes.csv"
    assert against_gjr(path, dt.date(2026, 8, 21), dt.date(2018, 12, 31))[0] < 0.02


@pytest.mark.parametrize(
    ("name", "count", "last"),
    [("spx_yahoo", 2553, 2792.67), ("amd_nasdaq", 2518, 202.64), ("aapl_quandl", 4000, 107.68)],
)
def test_real_histories_are_read_as_saved(market_data, name, count, last):
    closes = read_history(market_data / "history" / f"{name}.csv", InputSettings(), facts()).closes
    assert (len(closes), closes["close"].iloc[-1]) == pytest.approx((count, last), abs=0.01)
    assert closes["log_return"].abs().max() < 0.45
