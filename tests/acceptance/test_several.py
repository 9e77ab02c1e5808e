"""One book over several underlyings, at the command line and in Python."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest

import lovcli
from lovcli.report.days import PARTS
from tests.acceptance.commands import desk_export, invoke, refusal, run, setting, succeed, write_csv
from tests.acceptance.days import MIDDLE, MONDAY, NEAR, QUICK, TUESDAY, chain

PRICES = {"pricing": {"greeks": False, "paths": 8192}}
SCALES = {"ONE": 1.0, "TWO": 0.1}
PUT = {"type": "put", "strike": "100%", "expiry": MIDDLE}
WORST = PUT | {"underlying": "ONE;TWO", "basket": "worst", "notional": 100_000}
NOTE = {
    **{"underlying": "TWO/ONE", "product": "Worst-of Autocall", "expiry": MIDDLE},
    **{"observation_dates": f"{NEAR}; {MIDDLE}", "coupon": "2%", "barrier": "85%"},
    "notional": -200_000,
}
BOOK = pd.DataFrame(
    [
        PUT | {"underlying": "TWO", "quantity": -300},
        WORST,
        PUT | {"underlying": "ONE", "quantity": 40},
        NOTE,
    ]
)


@cache
def model(symbol, day=MONDAY, spot=1000.0, **planted):
    """The synthetic index, in another unit."""
    quotes = chain(day, spot, **planted).assign(symbol=symbol)
    quotes[["spot", "strike", "bid", "ask"]] *= SCALES.get(symbol, 1.0)
    return lovcli.fit(quotes, QUICK)


def universe(correlation=0.5, day=MONDAY, **two):
    return lovcli.Universe([model("ONE", day), model("TWO", day, **two)], correlation)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("several")
    for symbol in SCALES:
        model(symbol).save(path / symbol)
    write_csv(BOOK, path / "book.csv")
    return path


def price(folder, *flags, runs=tuple(SCALES), contracts="book.csv"):
    run_dirs = [word for name in runs for word in ("--run-dir", folder / name)]
    return "price", *run_dirs, "--contracts", folder / contracts, *flags


@pytest.mark.slow
def test_each_row_has_its_own_runs_price_and_the_totals_add_up(folder, tmp_path):
    names = ("out", "exposures", "risk", "ladder", "cashflows")
    files = [word for name in names for word in (f"--{name}", tmp_path / f"{name}.csv")]
    page = tmp_path / "book.html"
    summary = succeed(*price(folder, "--correlation", "50%", "--report", page, *files))["book"]
    out, exposures, risk, ladder, cashflows = (pd.read_csv(tmp_path / f"{n}.csv") for n in names)
    for row, symbol in ((0, "TWO"), (2, "ONE")):
        alone = model(symbol).price(BOOK.iloc[[row]]).iloc[0]
        for name in ("lov_price", "hedge_delta", "market_vega", "value"):
            assert out[name][row] == pytest.approx(alone[name])

    lines = pd.DataFrame(summary["by_underlying"]).set_index("underlying")
    assert list(lines.index) == ["ONE", "TWO", "basket of ONE, TWO"]
    sizes = out["value"] / out["lov_price"]
    for name in ("market_vega", "overnight_theta", "correlation_risk"):
        assert lines[name].sum() == pytest.approx(summary["totals"][name])
        assert sizes @ out[name] == pytest.approx(summary["totals"][name])
    assert lines["value"].sum() == pytest.approx(out["value"].sum())
    by_name = (exposures["hedge_delta"] * exposures["size"]).groupby(exposures["underlying"]).sum()
    assert by_name.to_dict() == pytest.approx(lines["hedge_delta"].dropna().to_dict())
    vegas = risk.groupby(["row", "underlying"])["market_vega"].sum()
    assert vegas.to_numpy() == pytest.approx(exposures["market_vega"].to_numpy())
    assert set(ladder["underlying"]) == set(SCALES)
    present = cashflows.groupby("row")["present_value"].sum()
    assert present.to_numpy() == pytest.approx(out["lov_price"].to_numpy())
    assert summary["correlations"] == [
        {"pair": "ONE, TWO", "skew": 0, "source": "given"}
        | dict.fromkeys(("correlation", "at_peak", "down_20"), 0.5)
    ]
    assert "basket of ONE, TWO" in page.read_text()
    assert "book" not in lovcli.Run(folder / "ONE").summary


@pytest.mark.slow
def test_a_baskets_greeks_are_the_slopes_of_its_price():
    book = pd.DataFrame([WORST | {"start_spot": "1000; 100"}])
    tables = universe().book_tables(book, "exposures", settings={"pricing": {"paths": 8192}})
    own, to_two = tables["book"].iloc[0], tables["exposures"].iloc[1]

    def value(*args, **planted):
        return universe(*args, **planted).price(book, settings=PRICES)["lov_price"].item()

    delta = (value(spot=1010.0) - value(spot=990.0)) / 2
    assert to_two["sticky_strike_delta"] == pytest.approx(delta, rel=0.03)
    assert to_two["market_vega"] == pytest.approx(
        (value(vol_shifts=0.02) - own["lov_price"]) / 2, rel=0.06
    )
    assert own["correlation_risk"] == pytest.approx((value(0.6) - value(0.4)) / 20, rel=0.06)
    assert own["sticky_strike_delta"] == pytest.approx(2 * 100 * delta, rel=0.04)
    assert np.isnan(own["gamma"])


@pytest.mark.slow
@pytest.mark.parametrize("names", ["ONE", "ONE;TWO"])
def test_a_basket_of_one_stock_or_of_its_copies_has_the_stocks_greeks(names):
    rows = [{"underlying": "ONE"}, {"underlying": names, "basket": "average"}]
    runs = model("ONE") if names == "ONE" else universe(correlation=1)
    book = pd.DataFrame(rows).assign(**PUT, notional=1)
    alone, basket = (
        x for _, x in runs.price(book, settings={"pricing": {"paths": 32768}}).iterrows()
    )
    assert basket["value"] == pytest.approx(alone["value"], rel=0.005)
    assert basket["hedge_delta"] == pytest.approx(alone["hedge_delta"], rel=0.02)
    for name in ("market_vega", "rho", "theta", "overnight_theta"):
        error = 4 * basket[f"{name}_std_error"] + 0.03 * abs(basket[name])
        assert basket[name] == pytest.approx(alone[name] / 1000, abs=error), name


@pytest.mark.slow
def test_a_coupon_is_solved_for_and_a_hedge_is_found_for_each_name():
    note = NOTE | {"coupon": None, "solve": "coupon", "target_price": "99%"}
    book = pd.DataFrame([note, WORST | {"notional": 500_000}])
    tables = universe().book_tables(book, "hedge")
    solved = tables["book"].iloc[0]
    assert solved["lov_price"] == pytest.approx(0.99, abs=5 * solved["std_error"])
    hedged = universe().price(pd.concat([book, tables["hedge"]], ignore_index=True))
    before, after = (pd.DataFrame(x.attrs["by_underlying"])[:2] for x in (tables["book"], hedged))
    for name in ("hedge_delta", "market_vega"):
        assert (after[name].abs() < before[name].abs() / 10).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("part", "planted"),
    [("time", {"day": TUESDAY}), ("spot", {"spot": 975.0}), ("vols", {"vol_shifts": 0.01})],
)
def test_a_change_in_one_name_is_explained(part, planted):
    before = lovcli.Universe([model("ONE"), model("TWO")])
    # On fewer paths, the noise in the note's two marks would be all that this test allows.
    table = universe(**planted).explain(BOOK, since=before, settings={"pricing": {"paths": 16384}})
    sizes = table[list(PARTS)].abs().sum()
    assert sizes[part] >= 0.98 * sizes.sum()
    assert table.attrs["explained"] > 0.95
    assert (table["pnl"][2] == pytest.approx(0, abs=0.01)) == (part != "time")
    lines = pd.DataFrame(table.attrs["by_underlying"])
    assert lines["pnl"].sum() == pytest.approx(table["pnl"].sum())
    if part == "spot":
        struck = BOOK[1:2].assign(start_spot="1000; 100")
        then, now = (
            each.price(struck, settings=PRICES).iloc[0]
            for each in (universe(), universe(**planted))
        )
        error = 100_000 * np.hypot(then["std_error"], now["std_error"])
        assert table["pnl"][1] == pytest.approx(now["value"] - then["value"], abs=4 * error)


@pytest.mark.slow
def test_baskets_that_start_knock_out_pay_or_have_ended_are_explained():
    knock_out = {"product": "down_and_out", "barrier": "97%", "monitoring": "daily", "rebate": "1%"}
    ended = WORST | {"start_date": "2025-08-01", "expiry": "2025-09-02"}
    rows = [
        WORST | {"trade_date": TUESDAY},
        WORST | {"expiry": TUESDAY},
        WORST | knock_out,
        NOTE | {"observation_dates": f"{TUESDAY}; {MIDDLE}", "coupon_barrier": "90%"},
        ended,
    ]
    now, then = universe(day=TUESDAY, spot=960.0), lovcli.Universe([model("ONE"), model("TWO")])
    table = now.explain(pd.DataFrame(rows), then, settings={"pricing": {"paths": 256}})
    assert list(table["status"]) == ["new", "expires_today", "knocked_out", "live", "expired"]
    assert list(table["cash"]) == pytest.approx([-table["value"][0], 0, 1000, -4000, 0])
    assert table["value"][1] == pytest.approx(4000, rel=0.002)
    assert now.explain(pd.DataFrame([ended]), then)["pnl"].item() == 0
    with pytest.raises(lovcli.InputError, match="--since has no run of TWO"):
        now.explain(BOOK, since=model("ONE"))


@pytest.mark.slow
def test_the_correlation_comes_from_the_history_or_is_asked_for(folder, tmp_path):
    days = pd.bdate_range(end=MONDAY, periods=120)
    returns = 0.01 * np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 120)
    closes = [1000, 100] * np.exp(returns.cumsum(axis=0) - returns.sum(axis=0))
    history = pd.DataFrame(closes, days.rename("date"), pd.Index(SCALES, name="symbol"))
    write_csv(pd.DataFrame([WORST]), folder / "worst.csv")
    flags = "--history", write_csv(history.stack().reset_index(name="close"), tmp_path / "h.csv")
    shown = invoke(*price(folder, *flags, "--strict", contracts="worst.csv"))
    assert shown.exit_code == 0, shown.stderr
    today = float(re.search(r"Correlation: ([\d.]+\d)", shown.stdout)[1])
    assert today == pytest.approx(np.corrcoef(returns[1:].T)[0, 1], abs=0.07)
    assert "Give --correlation, or --history" in refusal(*price(folder))
    unnamed = write_csv(history["ONE"].reset_index(name="close"), tmp_path / "one.csv")
    assert "give it a column symbol" in refusal(*price(folder, "--history", unnamed))


@pytest.mark.slow
def test_a_given_correlation_rises_only_if_asked_and_then_in_a_fall_more_than_in_a_rise():
    def priced(correlation, **pricing):
        book = pd.DataFrame([WORST | {"type": "put", "strike": "90%"}])
        return universe(correlation).price(book, settings={"pricing": {"greeks": False} | pricing})

    rising = priced(0.3, correlation_skew=0.8)
    [pair] = rising.attrs["correlations"]
    assert pair["correlation"] == pair["at_peak"] == pytest.approx(0.3)
    assert 0.75 < pair["down_20"] < 0.3 + 0.8 * 0.7
    # A put on the worst is worth less at a higher correlation.
    prices = [x["lov_price"][0] for x in (priced(pair["down_20"]), rising, priced(0.3))]
    assert np.diff(prices).min() > 4 * rising["std_error"][0]


@pytest.mark.slow
def test_runs_that_do_not_belong_together_are_refused_by_name(folder, tmp_path):
    model("TWO", TUESDAY).save(folder / "later")
    model("ONE", spot=990.0).save(folder / "again")
    london = chain().assign(symbol="TWO")
    lovcli.fit(london, QUICK | {"market": {"calendar": "XLON"}}).save(folder / "london")
    model("THREE").save(folder / "THREE")
    write_csv(BOOK.assign(ccy=["USD", "EUR", "USD", "USD"]), folder / "mixed.csv")
    cases = {
        f"later of {TUESDAY}": price(folder, runs=("ONE", "later")),
        "again are both of ONE": price(folder, runs=("ONE", "TWO", "again")),
        "ONE (USD); TWO (XLON)": price(folder, runs=("ONE", "london")),
        "line 2: there is no run of TWO": price(folder, runs=("ONE", "THREE")),
        "EUR": price(folder, contracts="mixed.csv"),
        "Give a number from -1 to 1": price(folder, "--correlation", 60),
        "would overwrite": price(folder, "--out", folder / "TWO" / "prices.csv"),
    }
    for words, command in cases.items():
        assert words in refusal(*command)


@pytest.mark.slow
def test_a_batchs_folder_stands_for_its_runs(tmp_path):
    chains = write_csv(pd.concat([chain().assign(symbol=s) for s in SCALES]), tmp_path / "all.csv")
    succeed("batch", chains, "--run-dir", tmp_path / "batch", "--workers", 1)
    write_csv(BOOK.iloc[[0, 2]], tmp_path / "book.csv")
    summary = succeed(*price(tmp_path, "--correlation", 0.5, runs=["batch"]))["book"]
    one, two = summary["by_underlying"]
    assert one["value"] / 40 == pytest.approx(two["value"] / -300)
    assert "--correlation was not used" in summary["warnings"][0]


@pytest.mark.slow
def test_a_desks_export_is_priced_in_one_command(market_data, tmp_path):
    """There are no real closes of two of the names, so theirs are synthetic."""
    near, flags, closes = setting("filters.monthly_only=true", "filters.max_days=190"), [], []
    for name in ("AMZN", "SPX", "PLTR", "NFLX"):
        [quotes] = (market_data / "chains").glob(f"{name}_2026-08-21.csv*")
        vix = ("--vix-options", market_data / "chains/VIX_2026-08-21.csv") * (name == "SPX")
        fast = setting("model.sensitivity.kind=zero", "pricing.paths=1024", "pricing.greeks=false")
        spot = run(quotes, tmp_path / name, *near, *fast, *vix)["localvol"]["spot"]
        flags += ["--run-dir", tmp_path / name]
        if (real := market_data / "history" / f"{name}_closes.csv").exists():
            own = pd.read_csv(real).iloc[-300:, :2].set_axis(["date", "close"], axis=1)
        else:
            own = closes[0].assign(close=closes[0]["close"] * spot / closes[0]["close"].iloc[-1])
        closes.append(own.assign(symbol=name))
    flags += ["--history", write_csv(pd.concat(closes), tmp_path / "closes.csv")]
    export, out = write_csv(desk_export(market_data), tmp_path / "in.csv"), tmp_path / "out.csv"
    succeed("price", *flags, "--contracts", export, "--correlation", 0.4, "--out", out)
    priced = pd.read_csv(out).set_index("TradeID")
    assert list(priced["status"]) == ["live"] * 10 and priced["value"].notna().all()
    assert "on the worst of AMZN over" in priced["terms"]["T6"]
    assert 0.85 < priced["lov_price"]["T6"] < 1
