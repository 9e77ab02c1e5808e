"""When dividends fall and when variance accrues, from the command line to a contract's price."""

import datetime as dt
import math

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql  # noqa: N813

from lovcli.localvol.black import black_price, implied_vol
from lovcli.market.curves import Carry
from lovcli.runs.store.reader import read_local_vol, read_run
from tests import quantlib
from tests.acceptance.commands import SMOKE, fit_local_vol, price_book, run, setting, write_csv
from tests.localvol.test_clock import CARRY, DENSE, variance_to
from tests.support import CALL, QUOTE_DATE, option_grid, options

LOCAL_VOL = setting("model.sensitivity.kind=zero", "localvol.attribution=false")
FIXED = ("--rate", "4%", *setting("market.carry=fixed"))


def on(day):
    return QUOTE_DATE + dt.timedelta(int(day))


def write_chain(path, contracts, prices, spot=100.0, date=QUOTE_DATE):
    table = {
        "symbol": "SYNTHETIC",
        "quote_date": date,
        "spot": spot,
        "expiry": [on(round(t * 365)) for t in contracts.t],
        "type": np.where(contracts.sign > 0, "call", "put"),
        "strike": contracts.strike,
        "bid": np.round(prices - 0.005, 3),
        "ask": np.round(prices + 0.005, 3),
    }
    return write_csv(pd.DataFrame(table).query("bid > 0.05"), path)


def book(run_dir, *rows, args=()):
    return price_book(run_dir, write_csv(pd.DataFrame(rows), run_dir.with_name("book.csv")), *args)


def call(day, strike=100.0, **terms):
    return {"expiry": on(day), "type": "call", "strike": strike} | terms


def with_drop(contracts, spot, vol, cash, drop_day, american=True):
    """QuantLib drops the stock at the end of the dividend's date, after that day's exercise."""
    process = quantlib.flat_process(spot, 0.04, vol)
    dividends = ql.DividendVector([quantlib.TODAY + drop_day], [cash])
    engines = (
        ql.FdBlackScholesVanillaEngine(process, 400, 400),
        ql.FdBlackScholesVanillaEngine(process, dividends, 400, 400),
    )
    return np.array(
        [
            quantlib.vanilla(t, strike, sign, american, engines[round(t * 365) > drop_day]).NPV()
            for t, strike, sign in zip(contracts.t, contracts.strike, contracts.sign, strict=True)
        ]
    )


def paying(tmp_path, ex_day, drop_day, cash, *args, spot=100.0, vol=0.3, days=(18, 32)):
    """A run of a flat chain whose stock drops after the close of `drop_day`."""
    grid = option_grid(np.array(days) / 365, spot * np.arange(0.97, 1.031, 0.01).round(2))
    chain = write_chain(
        tmp_path / "chain.csv", grid, with_drop(grid, spot, vol, cash, drop_day), spot
    )
    dividends = setting(f"market.dividends=[{{ex_date: {on(ex_day)}, amount: {cash}}}]")
    return fit_local_vol(chain, tmp_path / "run", *dividends, *LOCAL_VOL, *args)["localvol"]


def test_a_call_that_expires_on_the_ex_date_is_exercised_the_close_before(tmp_path, run_dir):
    fitted = paying(tmp_path, 4, 3, 1.83, spot=660.0, vol=0.12, days=(4, 32, 67))
    assert (fitted["inside"], fitted["rate"]) == (1, pytest.approx(0.04, abs=0.002))
    [expected] = with_drop(options(4 / 365, 660.0, CALL), 660.0, 0.12, 1.83, 3)
    assert book(run_dir, call(4, 660.0))["lv_price"][0] == pytest.approx(expected, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ex_day", "drop_day"),
    [(7, 4), (74, 72), (1, 0)],
    ids=["Monday", "after a holiday", "tomorrow"],
)
def test_the_close_before_the_ex_date_is_the_last_with_the_dividend(
    tmp_path, run_dir, ex_day, drop_day
):
    grid = option_grid([95 / 365], np.arange(78, 85), american=False)
    drop = np.array([drop_day / 365 + 1e-9])
    carry = Carry(100.0, np.ones(1), np.full(1, 0.04), np.zeros(1), drop, np.array([20.0]))
    chain = write_chain(
        tmp_path / "chain.csv", grid, black_price(carry, grid, np.full(len(grid), 0.04))
    )
    dividends = setting(
        f"market.dividends=[{{ex_date: {on(ex_day)}, amount: 20}}]", "market.exercise=european"
    )
    fit_local_vol(chain, run_dir, *dividends, *LOCAL_VOL, *FIXED)
    forwards = pd.read_parquet(run_dir / "curve.parquet")["forward"]
    assert forwards[drop_day] >= 100 > 81 > forwards[drop_day + 1]

    deep = {"strike": 50.0, "exercise": "european"}
    watched = deep | {"product": "down_and_out", "barrier": 90.0, "monitoring": "daily"}
    rows = [call(ex_day, 50.0, exercise="american"), call(ex_day, **deep), call(ex_day, **watched)]
    if drop_day:
        rows += [call(drop_day, **watched), call(drop_day, **deep | {"product": "asian"})]
    priced = book(run_dir, *rows)
    assert list(priced["lov_price"]) == pytest.approx([50, 30, 0, 50, 50][: len(rows)], abs=0.9)
    assert list(priced["delta"][:2]) == pytest.approx([1, 1], abs=0.01)


def test_a_dividend_tomorrow_runs_through_every_step(tmp_path, run_dir):
    grid = option_grid(np.array([18, 32]) / 365, np.arange(94, 107, 2))
    prices = np.maximum(with_drop(grid, 99.0, 0.3, 1e-9, 1), grid.payoff(np.array([100.0]))[:, 0])
    chain = write_chain(tmp_path / "chain.csv", grid, prices)
    dividends = setting(f"market.dividends=[{{ex_date: {on(1)}, amount: 1}}]")
    summary = run(chain, run_dir, *SMOKE, *dividends, *FIXED, *setting("model.kind=pdv"))
    assert summary["price"]["lv_inside"] == 1
    assert summary["price"]["max_shift"] < 0.05


def eventful_chain(path, days, date=QUOTE_DATE):
    grid = option_grid(np.array(days) / 365, np.arange(88, 113, 2), american=False)
    totals = np.array([variance_to(round(t * 365), 0.1, {45: 0.08}) for t in grid.t])
    return write_chain(path, grid, black_price(CARRY, grid, np.sqrt(totals / grid.t)), date=date)


@pytest.mark.slow
@pytest.mark.usefixtures("without_greeks")
def test_contracts_between_expiries_see_weekends_and_earnings_on_their_days(tmp_path, run_dir):
    chain = eventful_chain(tmp_path / "chain.csv", DENSE)
    european = (*LOCAL_VOL, *setting("market.exercise=european"))
    [warning] = fit_local_vol(chain, run_dir, *european)["localvol"]["warnings"]
    assert "between 2025-10-17 and 2025-11-21" in warning

    summary = run(chain, run_dir, "--earnings", "2025-10-29", "--earnings", "2025-07-30:before")
    fitted = summary["localvol"]
    assert fitted["earnings"][0]["implied_move"] == pytest.approx(0.08, abs=0.002)
    assert fitted["warnings"] == [
        "The earnings of 2025-07-30:before are past, and bear only on the closes of --history."
    ]
    assert "Earnings, 2025-10-29" in (run_dir / "report.html").read_text()

    days = np.array([21, 44, 45, 49])
    vols = np.sqrt([variance_to(day, 0.1, {45: 0.08}) * 365 / day for day in days])
    priced = book(run_dir, *map(call, days))["lv_price"].to_numpy()
    assert implied_vol(CARRY, options(days / 365, 100.0, CALL), priced) == pytest.approx(
        vols, abs=0.003
    )

    # A simulated contract that lives through the earnings day alone.
    start = {"product": "digital", "start_date": on(44), "strike": "108%"}
    deviation = math.sqrt(variance_to(45, 0.1, {45: 0.08}) - variance_to(44, 0.1))
    chance = math.erfc((math.log(1.08) / deviation + deviation / 2) / math.sqrt(2)) / 2
    assert book(run_dir, call(45, **start))["lov_price"][0] == pytest.approx(chance, abs=0.015)

    knock_out = call(46, product="up_and_out", barrier=112.0, monitoring="daily")
    assert book(run_dir, knock_out)["lv_price"][0] == pytest.approx(
        daily_knock_out(46, 112), abs=0.015
    )


def daily_knock_out(expiry, barrier):
    """The call at 100, by a plain simulation from close to close. On even time it is 0.2 lower."""
    closes = np.array([day for day in range(expiry + 1) if day % 7 < 5])
    variances = np.diff([variance_to(day, 0.1, {45: 0.08}) for day in closes])
    shocks = np.random.default_rng(0).standard_normal((400_000, len(variances)), np.float32)
    spots = 100 * np.exp(
        np.cumsum(shocks * variances**0.5 - variances / 2, axis=1) + 0.04 * closes[1:] / 365
    )
    paid = np.maximum(spots[:, -1] - 100, 0) * (spots.max(axis=1) < barrier)
    return math.exp(-0.04 * expiry / 365) * paid.mean()


def test_a_warm_start_carries_over_between_clocks(tmp_path, run_dir):
    chain = eventful_chain(tmp_path / "chain.csv", DENSE)
    european = (*LOCAL_VOL, *setting("market.exercise=european"))
    fit_local_vol(chain, tmp_path / "earlier", *european, *setting("market.closed_day_weight=1"))
    warm = ("--warm-start", tmp_path / "earlier", "--earnings", "2025-10-29")
    assert run(chain, run_dir, *european, *warm)["localvol"]["inside"] == 1
    surface = pd.read_parquet(run_dir / "localvol.parquet").query("97 < spot < 103")
    assert surface["vol_on_clock"].to_numpy() == pytest.approx(0.3, abs=0.02)


def test_amazons_unlisted_expiries_around_its_earnings(market_data, tmp_path, run_dir):
    whole = pd.read_csv(market_data / "chains" / "AMZN_2026-07-16.csv")
    seen = whole.query(
        "expiry <= '2026-07-24' or expiry in ['2026-08-21', '2026-09-18', '2026-10-16']"
    )
    fit_local_vol(
        write_csv(seen, tmp_path / "seen.csv"), run_dir, "--earnings", "2026-07-30", *LOCAL_VOL
    )
    days = {"2026-07-27": 11, "2026-07-31": 15, "2026-08-07": 22, "2026-08-14": 29}
    calls = whole[whole["expiry"].isin(days) & (whole["type"] == "call") & (whole["strike"] == 255)]
    priced = book(run_dir, *calls[["expiry", "type", "strike"]].to_dict("records"))
    carry = read_local_vol(read_run(run_dir)).carry
    unseen = options(calls["expiry"].map(days).to_numpy() / 365, 255.0, CALL)
    mids = ((calls["bid"] + calls["ask"]) / 2).to_numpy()
    ours, theirs = (implied_vol(carry, unseen, p) for p in (priced["lv_price"].to_numpy(), mids))
    assert len(ours) == 4
    assert ours == pytest.approx(theirs, abs=0.025)
