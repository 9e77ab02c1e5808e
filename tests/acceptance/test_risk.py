"""`price --contracts` with `--risk` and `--ladder`, and risk to the quotes against refits."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from lovcli.localvol.black import black_price, black_vega, implied_vol
from lovcli.localvol.vanillas import Vanillas
from lovcli.runs.store.reader import read_local_vol, read_run
from tests.acceptance.commands import (
    KEY,
    fit_local_vol,
    price_book,
    prices_of,
    refusal,
    run,
    setting,
    succeed,
    summary_of,
    write_csv,
)

MANY_PATHS = setting("pricing.paths=32768")
EXPIRY = "2025-11-21"
BOOK = pd.DataFrame(
    {
        "product": ["vanilla", "down_and_in", "asian"],
        "type": ["call", "put", "call"],
        "expiry": EXPIRY,
        "strike": 240,
        "barrier": [None, 215, None],
        "side": ["buy", "sell", "buy"],
        "quantity": [3, 2, 1],
        "multiplier": 100,
    }
)
SIZES = np.array([300, -200, 100])


def with_risk(run_dir, book, *flags):
    """The priced book, its vega by expiry and its ladder."""
    contracts, risk, ladder = (run_dir.with_name(f"{x}.csv") for x in ("in", "risk", "ladder"))
    priced = price_book(
        run_dir, write_csv(book, contracts), "--risk", risk, "--ladder", ladder, *flags
    )
    return priced, pd.read_csv(risk), pd.read_csv(ladder)


def test_the_tables_agree_with_the_greeks_and_reach_the_report(smoke_copy):
    priced, risk, ladder = with_risk(smoke_copy, BOOK, *setting("pricing.upper_bound=true"))
    assert list(risk)[:3] == ["row", "expiry", "market_vega"]
    assert list(ladder)[:4] == ["spot_move", "vol_move", "value", "pnl"]
    assert set(risk["expiry"]) == set(prices_of(smoke_copy)["expiry"])
    # The rows are made to add up to market_vega, so what counts is how little that took.
    residual = summary_of(smoke_copy)["book"]["vega_by_expiry_residual"]
    gross = np.abs(SIZES * priced["market_vega"]).sum()
    assert abs(residual["market_vega"]) < 4 * residual["std_error"] + 0.01 * gross
    assert 0 < residual["largest_share"] < 0.05
    own_expiry = risk.query("row == 1 and expiry == @EXPIRY")["market_vega"].item()
    assert own_expiry == pytest.approx(priced["market_vega"][0], rel=0.1)

    at = ladder.set_index(["spot_move", "vol_move"])
    assert list(at.loc[0, 0]) == pytest.approx([priced["value"].sum(), 0, 0, "SYNTHETIC", 0])
    assert at["pnl"][0, 0.05] == pytest.approx(5 * SIZES @ priced["market_vega"], rel=0.25)
    summary = summary_of(smoke_copy)
    totals = summary["book"]["totals"]
    for name in ("market_vega", "sticky_strike_delta", "model_delta", "rho", "overnight_theta"):
        assert totals[name] == pytest.approx(SIZES @ priced[name])
    assert totals["cash_delta"] == pytest.approx(totals["delta"] * summary["localvol"]["spot"])
    page = (smoke_copy / "report.html").read_text()
    assert all(f">{title}<" in page for title in ("Market vega by expiry", "Ladder", "Upper bound"))

    price_book(smoke_copy, smoke_copy.with_name("in.csv"))
    assert ">Ladder<" not in (smoke_copy / "report.html").read_text()
    assert not (smoke_copy / "ladder.csv").exists()


def test_vega_to_an_expiry_well_after_the_contracts_is_exactly_zero(smoke_copy):
    first = prices_of(smoke_copy)["expiry"].min()
    _, risk, _ = with_risk(smoke_copy, BOOK[2:].assign(expiry=first))
    assert risk["market_vega"].iloc[0] > 0 == risk["market_vega"].iloc[-1]


def test_two_tables_cannot_go_to_one_file(smoke_copy, tmp_path):
    flags = ("--contracts", write_csv(BOOK, tmp_path / "in.csv"), "--risk", tmp_path / "both.csv")
    message = refusal("price", "--run-dir", smoke_copy, *flags, "--ladder", tmp_path / "both.csv")
    assert "overwrite the output of --risk" in message


def test_a_vol_move_that_leaves_no_vol_is_said(smoke_copy, tmp_path):
    flags = (
        "--contracts",
        write_csv(BOOK[:1], tmp_path / "in.csv"),
        "--ladder",
        tmp_path / "l.csv",
    )
    moves = setting("pricing.vol_moves=[-45%]", "pricing.spot_moves=[0]")
    book = succeed("price", "--run-dir", smoke_copy, *flags, *moves)["book"]
    assert any("No arbitrage-free surface" in warning for warning in book["warnings"])


def flat_chain(path, vol, half_spread=0.01):
    """Black's prices on a spot of 100 at a rate of 5%, quoted on 2025-09-15."""
    rows = []
    for days, strike in ((days, k) for days in (46, 91) for k in range(85, 121, 5)):
        t, expiry = days / 365, pd.Timestamp("2025-09-15") + pd.Timedelta(days=days)
        d1 = (np.log(100 / strike) + 0.05 * t) / (vol * t**0.5) + vol * t**0.5 / 2
        call = 100 * norm.cdf(d1) - strike * np.exp(-0.05 * t) * norm.cdf(d1 - vol * t**0.5)
        rows.append((expiry.date(), "call", strike, call - half_spread, call + half_spread))
    table = pd.DataFrame(rows, columns=[*KEY, "bid", "ask"])
    market = ("--symbol", "FLAT", "--date", "2025-09-15", "--spot", 100, "--rate", 0.05)
    return write_csv(table[table["bid"] > 0], path), *market, *setting("market.carry=fixed")


@pytest.mark.slow
def test_a_model_that_ignores_the_surface_has_the_same_price_and_greeks_on_any(tmp_path):
    put = pd.DataFrame({"expiry": ["2025-12-15"], "type": "put", "strike": 100})
    guyon, found = setting("model.kind=guyon", "model.corridors=127", "model.partition=hat"), []
    for vol in (0.15, 0.5):
        chain, *market = flat_chain(tmp_path / f"{vol}.csv", vol)
        fit_local_vol(chain, tmp_path / str(vol), *market)
        priced, _, ladder = with_risk(tmp_path / str(vol), put, *guyon)
        found.append(priced.loc[0])
        assert (priced.loc[0, ["vega", "market_vega"]] == 0).all()
        assert set(ladder["vol_move"]) == {0}
    low, high = found
    assert (low["lv_price"], high["lv_price"]) == pytest.approx((2.5, 9.4), abs=0.05)
    assert low["lov_price"] == pytest.approx(5.543, abs=0.02)
    for name in ("lov_price", "delta", "theta"):
        assert low[name] == pytest.approx(high[name], rel=0.03)

    def with_days_more(days):
        expiry = pd.Timestamp(put["expiry"][0]) + pd.Timedelta(days=days)
        book = write_csv(put.assign(expiry=expiry.date()), tmp_path / "in.csv")
        return price_book(tmp_path / "0.5", book, *guyon)["lov_price"][0]

    by_bump = (with_days_more(-14) - with_days_more(14)) / 28
    assert abs(high["theta"] - by_bump) < 3 * high["theta_std_error"] + 0.001 < 0.01


@pytest.fixture(scope="module")
def spx(market_data, tmp_path_factory):
    run_dir = tmp_path_factory.mktemp("spx") / "run"
    run(market_data / "chains" / "SPX_2023-02-15.csv", run_dir)
    return run_dir


def test_a_listed_option_has_blacks_vega_in_its_own_expiry_and_blacks_delta(spx):
    carry, listed = read_local_vol(read_run(spx)).carry, prices_of(spx)
    options = Vanillas.from_frame(listed, american=False)
    forward, deviation = carry.forward(options.t), listed["lv_vol"] * options.t**0.5
    d1 = np.log(forward / options.strike) / deviation + deviation / 2
    delta = (
        carry.discount(options.t)
        * forward
        / carry.spot
        * options.sign
        * norm.cdf(options.sign * d1)
    )
    vega = black_vega(carry, options, listed["lv_vol"].to_numpy()) / 100

    priced, risk, _ = with_risk(spx, listed[KEY], *setting("pricing.spot_moves=[0]"))
    own = risk[risk["expiry"] == listed["expiry"].to_numpy()[risk["row"] - 1]]["market_vega"]
    rows = (np.abs(d1) < 2.33).to_numpy()  # deltas from 1% to 99%
    assert np.abs(priced["market_vega"] / vega - 1)[rows].max() < 0.03
    assert (own.to_numpy() / priced["market_vega"])[rows].min() > 0.9
    assert np.abs(priced["sticky_strike_delta"] - delta).max() < 0.01
    assert np.abs(priced["delta"] - delta).max() > 0.05


def bumped_run(base, run_dir, vol_move=0.0, spot_move=0.0):
    """The chain quoted again at the same implied vols, moved or on another spot, and refitted."""
    reader, listed = read_run(base), prices_of(base)
    carry, options = read_local_vol(reader).carry, Vanillas.from_frame(listed, american=False)
    vols = implied_vol(carry, options, listed["european_price"].to_numpy())
    moved = replace(carry, spot=carry.spot * (1 + spot_move))
    change = black_price(moved, options, vols + vol_move) - black_price(carry, options, vols)
    # Narrow quotes, since a fit may leave part of a move inside the spread for a smoother surface.
    mid, half_spread = listed["european_price"] + change, (listed["ask"] - listed["bid"]) / 8
    chain = listed[KEY].assign(bid=mid - half_spread, ask=mid + half_spread)
    flags = (
        "--symbol",
        reader.facts.symbol,
        "--date",
        reader.facts.quote_date,
        "--spot",
        moved.spot,
    )
    fit_local_vol(write_csv(chain.dropna(), run_dir.with_suffix(".csv")), run_dir, *flags)
    return run_dir


def test_risk_to_the_quotes_is_what_bumping_them_and_running_again_gives(spx, tmp_path):
    spot = summary_of(spx)["localvol"]["spot"]
    book = pd.DataFrame(
        [
            {"product": "down_and_in", "type": "put", "strike": 4150, "barrier": 3600},
            {"product": "up_and_out", "type": "call", "strike": 4150, "barrier": 4600},
            {"product": "autocallable", "strike": 4150, "barrier": 3500, "autocall_level": 4200}
            | {"coupon": 0.01, "coupon_barrier": 3800, "monitoring": "monthly"},
            {"product": "vanilla", "type": "put", "strike": 4200, "exercise": "american"},
        ]
    ).assign(expiry=prices_of(spx)["expiry"].max())
    contracts = write_csv(book, tmp_path / "book.csv")

    def slope(name, size):
        up, down = (
            price_book(
                bumped_run(spx, tmp_path / f"{name}{side}", **{name: side * size}),
                contracts,
                *setting("model.sensitivity.kind=zero"),
                *MANY_PATHS,
            )
            for side in (1, -1)
        )
        return (up["lov_price"] - down["lov_price"]).to_numpy() / (2 * size)

    found = price_book(spx, contracts, *MANY_PATHS)
    assert list(found["market_vega"]) == pytest.approx(slope("vol_move", 0.01) / 100, rel=0.04)
    by_refit = slope("spot_move", 0.01) / spot
    assert list(found["sticky_strike_delta"]) == pytest.approx(by_refit, rel=0.05)


def test_the_summary_warns_of_a_greek_that_misses_its_aim(smoke_copy, tmp_path):
    book = pd.DataFrame([{"expiry": EXPIRY, "product": "asian", "type": "call", "strike": 240}])
    price_book(smoke_copy, write_csv(book, tmp_path / "in.csv"), *setting("pricing.paths=64"))
    assert "delta in row 1 " in " ".join(summary_of(smoke_copy)["book"]["warnings"])
