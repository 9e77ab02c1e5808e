"""A moved spot, stresses, value at risk and vega by strike, against Black and other commands."""

import hashlib
import io

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import lovcli
from lovcli.risk.scenarios.tables import value_at_risk
from tests.acceptance.commands import CONFIGS, invoke, refusal, setting, succeed, write_csv
from tests.acceptance.days import (
    FAR,
    MIDDLE,
    MONDAY,
    NEAR,
    QUICK,
    SPOT,
    TUESDAY,
    chain,
    maker,
    model,
)
from tests.acceptance.test_several import WORST, universe

PRICES = {"pricing": {"greeks": False}}
PUT = {"product": "vanilla", "type": "put", "strike": 950.0, "expiry": MIDDLE, "quantity": 100}
NOTE = {
    **{"product": "autocallable", "expiry": "2026-03-16", "monitoring": "monthly"},
    **{"coupon": "1%", "barrier": "85%", "notional": 100_000},
}
BARRIER = PUT | {"product": "down_and_out", "barrier": 850.0, "monitoring": "daily"}
SWAP = {"product": "variance_swap", "expiry": FAR, "strike": 20, "vol_cap": 40}
SWAP["vega_notional"] = 1000


def shocks(text):
    return pd.read_csv(io.StringIO(text), dtype=str)


def stressed(runs, rows, text, **pricing):
    settings = {"pricing": {"greeks": False} | pricing}
    tables = runs.book_tables(pd.DataFrame(rows), (), scenarios=shocks(text), settings=settings)
    return tables["stress"].set_index("name"), tables["book"]


def black_put(strike, forward, discount, vol, t):
    d1 = np.log(forward / strike) / (vol * t**0.5) + vol * t**0.5 / 2
    return discount * (strike * ndtr(vol * t**0.5 - d1) - forward * ndtr(-d1))


@pytest.mark.parametrize("stickiness", [1.0, 1.4])
def test_a_european_option_has_blacks_pnl_at_the_shocked_vol(stickiness):
    text = """name,spot,vol,tenor,skew,rate,dividends,days
        fall,-15%,,,,,,
        rise,+4%,,,,,,
        vol,,+5%,,,,,
        short,,+8%,30d,,,,
        skew,,,,+3%,,,
        rate,,,,,+100bp,,
        dividends,,,,,,-50%,
        days,,,,,,,30
        all,-5%,+3%,,,-1%,,10"""
    table, _ = stressed(model(), [PUT], text, skew_stickiness=stickiness)
    [today] = model().surface(MIDDLE, strikes=PUT["strike"]).itertuples()
    t, forward = today.t, today.forward
    low, middle, high = model().surface(MIDDLE, strikes=forward * np.exp([-0.02, 0, 0.02]))[
        "implied_vol"
    ]
    rate = -np.log(today.discount) / t
    dividend_yield = rate - np.log(forward / SPOT) / t

    def value(spot=0.0, vol=0.0, more_rate=0.0, more_yield=0.0, days=0):
        vol += today.implied_vol + (stickiness - 1) * (high - low) / 0.04 * np.log1p(spot)
        left, r = t - days / 365, rate + more_rate
        grown = SPOT * (1 + spot) * np.exp((r - dividend_yield - more_yield) * left)
        return 100 * black_put(PUT["strike"], grown, np.exp(-r * left), vol, left)

    expected = {
        "fall": value(spot=-0.15),
        "rise": value(spot=0.04),
        "vol": value(vol=0.05),
        "short": value(vol=0.08 * np.sqrt(30 / 365 / t)),
        "skew": value(vol=0.03 * (1 - 2 * ndtr(np.log(950 / forward) / (middle * t**0.5)))),
        "rate": value(more_rate=0.01),
        "dividends": value(more_yield=-dividend_yield / 2),
        "days": value(days=30),
        "all": value(-0.05, 0.03, -0.01, days=10),
    }
    pnl = {name: later - value() for name, later in expected.items()}
    assert table["pnl"].to_dict() == pytest.approx(pnl, rel=0.01)
    assert table["value"].to_dict() == pytest.approx(expected, rel=0.002)


def test_an_option_that_outlives_the_chain_has_blacks_greeks_and_pnl_too():
    row = PUT | {"expiry": "2028-09-15", "strike": 800.0}
    table, book = stressed(model(), [row], "name,spot,vol\nfall,-20%,\nvol,,+5%", greeks=True)
    [today] = model().surface(row["expiry"], strikes=800).itertuples()

    def pnl(spot=0.0, vol=0.0):
        markets = (
            (today.forward * (1 + spot), today.implied_vol + vol),
            (today.forward, today.implied_vol),
        )
        moved, now = (black_put(800, forward, today.discount, x, today.t) for forward, x in markets)
        return 100 * (moved - now)

    assert list(table["pnl"]) == pytest.approx([pnl(spot=-0.2), pnl(vol=0.05)], rel=0.01)
    greeks = [book.attrs["totals"][name] for name in ("sticky_strike_delta", "market_vega")]
    assert greeks == pytest.approx([pnl(spot=1e-5) / 1e-5 / SPOT, pnl(vol=1e-5) * 1e3], rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "row", [PUT, NOTE, BARRIER | {"product": "down_and_in"}, SWAP], ids=lambda row: row["product"]
)
def test_small_shocks_agree_with_the_hedge_delta_and_the_market_vega(row):
    text = "name,spot,vol\nup,+0.2%,\ndown,-0.2%,\nmore,,+0.2%\nless,,-0.2%"
    table, book = stressed(model(), [row], text, greeks=True, skew_stickiness=1.5, paths=8192)
    totals, errors = book.attrs["totals"], book.attrs["total_std_errors"]
    for greek, (one, other), size in (
        ("hedge_delta", ("up", "down"), 0.004 * SPOT),
        ("market_vega", ("more", "less"), 0.4),
    ):
        slope = (table["pnl"][one] - table["pnl"][other]) / size
        noise = 4 * np.hypot(errors[greek], 2 * table["std_error"][one] / size)
        assert abs(slope - totals[greek]) < 0.015 * abs(slope) + noise < 0.1 * abs(slope), greek


def test_the_ladder_of_a_hedged_long_call_shows_a_gain_on_both_sides():
    call = PUT | {"type": "call", "strike": 1000.0}
    delta = model().price(pd.DataFrame([call])).attrs["totals"]["hedge_delta"]
    book = pd.DataFrame([call, {"product": "stock", "quantity": -delta}])
    settings = {"pricing": {"spot_moves": [-0.01, 0.01], "vol_moves": [0]}}
    tables = model().book_tables(book, "ladder", settings=settings)
    gamma = tables["book"].attrs["totals"]["sticky_strike_gamma"]
    assert list(tables["ladder"]["pnl"]) == pytest.approx([gamma * 10**2 / 2] * 2, rel=0.05)


def test_days_fix_at_the_shocked_spot_and_count_the_cash():
    digital = PUT | {"product": "digital", "expiry": NEAR}
    table, book = stressed(model(), [digital], "name,spot,days\nin,-6%,40\nout,-4%,40")
    assert list(table["pnl"] + book["value"][0]) == pytest.approx([100, 0], abs=0.05)


def test_a_share_gains_nothing_from_a_dividend_whatever_its_size():
    market = {"market": {"dividends": [{"ex_date": "2025-09-25", "amount": 4.0}]}}
    paying = lovcli.fit(chain(), QUICK | market)
    text = "name,dividends,days\nas given,,20\nhalved,-50%,20"
    table, _ = stressed(paying, [{"product": "stock", "quantity": 100}], text)
    assert list(table["pnl"]) == pytest.approx([0, 0], abs=1e-6)


def test_a_shock_with_an_arbitrage_is_named_with_its_size():
    text = f"name,vol,tenor\nfine,+2%,\nhump,+20%,{NEAR}\nhump,0%,2025-11-21"
    table, book = stressed(model(), [PUT | {"expiry": NEAR}, PUT], text)
    # Total variance cannot fall, so the two expiries' vols have to meet somewhere in between.
    near, next_ = model().surface([NEAR, "2025-11-21"], "atm").itertuples()
    excess = near.implied_vol + 0.2 - next_.implied_vol * np.sqrt(next_.t / near.t)
    assert table["vol_miss"]["fine"] < 0.001 < excess / 4 < table["vol_miss"]["hump"] < 1.2 * excess
    [warning] = book.attrs["warnings"]
    assert f"it misses 'hump' by {100 * table['vol_miss']['hump']:.1f}." in warning


def test_days_past_the_last_expiry_are_refused():
    with pytest.raises(lovcli.InputError, match="'late', every quoted option has expired"):
        stressed(model(), [PUT], "name,days\nlate,400")


@pytest.mark.slow
def test_names_move_alone_and_correlations_together():
    text = """name,underlying,spot,correlation,days
        one,ONE,-10%,,
        closer,,,+30%,
        too close,,,+80%,
        closer and later,,,+30%,1"""
    row = WORST | {"start_spot": "1000; 100"}
    table, book = stressed(universe(0.5), [row], text, paths=8192)
    prices = {
        "one": universe(0.5).price(pd.DataFrame([row]), spot={"ONE": 900}, settings=PRICES),
        "closer": universe(0.8).price(pd.DataFrame([row]), settings=PRICES),
        "too close": universe(1.0).price(pd.DataFrame([row]), settings=PRICES),
    }
    for name, priced in prices.items():
        errors = [table["std_error"][name], *(1e5 * x["std_error"][0] for x in (book, priced))]
        gap = abs(table["value"][name] - priced["value"][0])
        assert gap < 4 * np.linalg.norm(errors) < abs(table["pnl"][name]) / 3, name
    theta = table["pnl"]["closer and later"] - table["pnl"]["closer"]
    assert -0.02 * book["value"][0] < theta < 0
    assert "cannot move as far as too close asks, and stop 0.30 short" in book.attrs["warnings"][0]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """The command that prices a book on Monday's run, which already keeps that book."""
    folder = tmp_path_factory.mktemp("saved")
    model().save(folder / "run")
    book = write_csv(pd.DataFrame([PUT, BARRIER]), folder / "book.csv")
    command = "price", "--run-dir", folder / "run", "--contracts", book
    succeed(*command, "--stress", folder / "standard.csv", "--vega-by-strike", folder / "vega.csv")
    return folder, command


def contents(run_dir):
    return {path.name: path.read_bytes() for path in run_dir.iterdir() if path.is_file()}


def test_a_moved_spot_is_that_scenario_and_leaves_the_run_alone(saved, tmp_path):
    (folder, command), page = saved, tmp_path / "page.html"
    before = contents(folder / "run")
    moved = succeed(*command, "--spot", "-3%", "--report", page)["book"]
    [at] = moved["moved_spots"]
    assert at["spot"] == pytest.approx(970, abs=0.05)
    assert "What if: SYNTHETIC is at 970.0" in page.read_text()
    assert "What if: SYNTHETIC is at 970.00" in invoke(*command, "--spot", "970").stdout
    file = write_csv(shocks("name,spot\n<b>=007,-3%\nthrough,-16%"), tmp_path / "shocks.csv")
    succeed(*command, "--scenarios", file, "--stress", tmp_path / "out.csv", "--report", page)
    stress = pd.read_csv(tmp_path / "out.csv")
    assert list(stress)[:4] == ["name", "value", "pnl", "std_error"]
    assert stress["value"][0] == pytest.approx(
        moved["totals"]["value"], abs=0.01 * stress["pnl"][0]
    )
    assert "<td>&lt;b&gt;=007</td>" in page.read_text()
    assert contents(folder / "run") == before
    assert "Drop --spot" in refusal(*command, "--spot", "+1%", "--bounds")
    assert "would overwrite an input" in refusal(*command, "--scenarios", file, "--stress", file)


def test_the_report_has_the_standard_stresses_the_heat_map_and_what_made_it(saved):
    folder, _ = saved
    page, run = (folder / "run/report.html").read_text(), lovcli.Run(folder / "run")
    names = pd.read_csv(CONFIGS / "stresses.csv")["name"]
    assert list(pd.read_csv(folder / "standard.csv")["name"]) == list(names)
    assert all(f"<td>{name}</td>" in page for name in names)
    assert ">Market vega by strike<" in page
    made_by, digest = run.summary["book"]["made_by"], hashlib.sha256()
    digest.update((folder / "book.csv").read_bytes())
    assert made_by["sha256"]["contracts"] == digest.hexdigest()
    assert set(made_by["sha256"]) > {f"SYNTHETIC {MONDAY} fit"}
    assert f"lovcli {made_by['version']}, with the seed 0" in page
    assert all(text in page for text in made_by["sha256"].values())
    other = model(TUESDAY).price(pd.DataFrame([PUT]), settings={"pricing": {"seed": 7}})
    assert other.attrs["made_by"]["seed"] == 7
    assert not set(other.attrs["made_by"]["sha256"].values()) & set(made_by["sha256"].values())


def test_an_options_vega_lies_at_its_own_expiry_and_strike():
    rows = [PUT | {"strike": 900.0}, PUT | {"strike": 1025.0, "expiry": NEAR, "quantity": -100}]
    tables = model().book_tables(pd.DataFrame(rows), "vega_by_strike")
    vegas = tables["vega_by_strike"].set_index(["expiry", "moneyness"])["market_vega"]
    far, near = 100 * tables["book"]["market_vega"]
    expected = pd.Series({(MIDDLE, 0.9): far, (NEAR, 1.0): -near / 2, (NEAR, 1.05): -near / 2})
    misses = vegas - expected.reindex(vegas.index, fill_value=0)
    assert misses.abs().max() < 0.2 * min(far, near)
    assert vegas.sum() == pytest.approx(far - near)


@pytest.fixture(scope="module")
def week(tmp_path_factory):
    """A backtest of six weekdays from Monday on, but for Thursday."""
    folder, days = tmp_path_factory.mktemp("week"), maker.week(vol_noise=0.01)
    days = days[days["quote_date"] != sorted(set(days["quote_date"]))[3]]
    quick = setting("localvol.attribution=false", "pricing.paths=1024")
    succeed("backtest", write_csv(days, folder / "days.csv"), "--run-dir", folder / "run", *quick)
    return folder / "run"


@pytest.mark.slow
@pytest.mark.parametrize("row", [PUT, NOTE, BARRIER, PUT | {"expiry": "2027-09-15"}])
def test_a_days_move_gives_the_spot_and_vols_parts_of_explain(week, row):
    monday, tuesday = (lovcli.Run(week / str(day)) for day in (MONDAY, TUESDAY))
    tables = monday.book_tables(pd.DataFrame([row]), (), scenarios=week, settings=PRICES)
    [parts] = tuesday.explain(pd.DataFrame([row]), since=monday).itertuples()
    pnl = tables["stress"].set_index("name")["pnl"][str(TUESDAY)]
    # `explain` moves the spot and the vols a day later, when the Greeks are a little different.
    allowed = 0.025 * (abs(parts.spot) + abs(parts.vols))
    assert abs(pnl - parts.spot - parts.vols) < allowed < abs(parts.vols) / 3
    assert "var" not in tables["book"].attrs
    assert "Every move is from after" in tables["book"].attrs["warnings"][-1]


@pytest.mark.slow
def test_value_at_risk_rests_on_single_days_up_to_the_runs_own(week, tmp_path):
    stock = write_csv(pd.DataFrame([{"product": "stock", "quantity": 10}]), tmp_path / "book.csv")
    days = pd.read_csv(week / "days.csv")

    def summary(day):
        flags = "--contracts", stock, "--scenarios", week
        return succeed("price", "--run-dir", week / days["date"][day], *flags)["book"]

    losses = -10 * days["spot"].pct_change()[1:3]
    friday, tuesday = summary(3), summary(1)
    assert (friday["var_days"], tuesday["var_days"]) == (2, 1)
    assert friday["var"] == pytest.approx(losses.max() * days["spot"][3])
    assert tuesday["expected_shortfall"] == pytest.approx(losses[1] * days["spot"][1])
    assert "1 move that took more than one trading day" in friday["warnings"][0]
    assert "2 moves from after 2025-09-16" in tuesday["warnings"][1]
    assert "takes 19 days" in friday["warnings"][-1]
    other = lovcli.fit(chain().assign(symbol="OTHER"), QUICK)
    with pytest.raises(lovcli.InputError, match="no backtest of OTHER"):
        other.book_tables(stock, (), scenarios=week)
    with pytest.raises(lovcli.InputError, match="no finished backtest"):
        other.book_tables(stock, (), scenarios=tmp_path)


def test_a_new_loss_exceeds_the_value_at_risk_as_often_as_its_level_says():
    n_trials, samples = 20_000, np.random.default_rng(0).standard_t(3, (20_000, 40))
    exceeded = [new > value_at_risk(np.array(past), 0.95)[0] for new, *past in samples]
    assert np.mean(exceeded) == pytest.approx(0.05, abs=4 * np.sqrt(0.05 * 0.95 / n_trials))
    assert value_at_risk(np.arange(1.0, 100.0), 0.95) == pytest.approx((95, 97))
