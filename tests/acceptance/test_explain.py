"""`explain`: one thing planted at a time, and trades that start, pay or end in between."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

import lovcli
from lovcli.report.days import PARTS
from tests.acceptance.commands import invoke, refusal, succeed, write_csv
from tests.acceptance.days import (
    MIDDLE,
    MONDAY,
    NEAR,
    QUICK,
    SPOT,
    TUESDAY,
    WEDNESDAY,
    chain,
    maker,
    model,
)

PUT = {"product": "vanilla", "type": "put", "strike": 940, "expiry": MIDDLE, "quantity": 400}
CALL = {"type": "call", "strike": 1000, "expiry": NEAR, "quantity": 100}
NOTE = {
    "product": "autocallable",
    "expiry": MIDDLE,
    "start_date": MONDAY,
    "observation_dates": f"{TUESDAY}; {NEAR}; {MIDDLE}",
    "coupon": "2%",
    "coupon_barrier": "90%",
    "autocall_level": "104%",
    "barrier": "85%",
    "notional": 100_000,
}
BOOK = pd.DataFrame(
    [
        PUT,
        PUT | {"product": "down_and_in", "barrier": 880, "quantity": -200},
        PUT
        | {"product": "asian", "type": "call", "strike": 1000, "quantity": 300}
        | {"observation_dates": f"{NEAR}; {MIDDLE}"},
    ]
)
PLANTED = {
    "time": {"day": TUESDAY},
    "spot": {"spot": 985.0},
    "vols": {"vol_shifts": (0, 0, 0.01, 0)},
    "carry": {"rate": 0.047},
}


def explained(rows, **planted):
    return model(**planted).explain(pd.DataFrame(rows), model())


def quoted_mid(row, **planted):
    quotes = chain(**planted).astype({"expiry": str}).set_index(["expiry", "type", "strike"])
    return quotes.loc[row["expiry"], row["type"], row["strike"]][["bid", "ask"]].mean()


@pytest.mark.slow
@pytest.mark.parametrize("part", PLANTED)
def test_what_was_planted_is_found_in_its_own_part(part):
    table = explained(BOOK, **PLANTED[part])
    sizes = table[list(PARTS)].abs().sum()
    assert sizes[part] >= 0.98 * sizes.sum()
    # The parts are made to add up. Before that they came from other paths than the marks did.
    assert (table["residual"].abs() <= 4 * table["std_error"] + 0.01 * table["pnl"].abs()).all()
    assert table.attrs["explained"] > 0.95
    change = quoted_mid(PUT, **PLANTED[part]) - quoted_mid(PUT)
    assert table["pnl"][0] == pytest.approx(PUT["quantity"] * change, rel=0.02)


def assert_the_ends_are_the_marks(book, earlier, later, **given):
    table = later.explain(book, earlier, **given)
    for column, runs in ("value_before", earlier), ("value", later):
        marks = runs.price(book, settings={"pricing": {"greeks": False}}, **given)
        assert list(table[column]) == pytest.approx(list(marks["value"]), rel=1e-9)
    change = table["value"] + table["cash"] - table["value_before"]
    assert list(table[list(PARTS)].sum(axis=1)) == pytest.approx(list(change), abs=1e-6)
    # The marks and the parts come from different paths and grids, and must agree within noise.
    moves = table[list(PARTS)].abs().sum(axis=1)
    assert (table["residual"].abs() <= 5 * table["std_error"] + 0.03 * moves + 1e-6).all()


@pytest.mark.slow
@pytest.mark.parametrize("dynamics", [{}, {"kind": "pdv"}], ids=["local vol", "pdv"])
def test_the_values_at_both_ends_are_those_of_price(dynamics):
    settings = QUICK | {"model": dynamics}
    days = chain(), chain(TUESDAY, 985.0)
    note = NOTE | {"start_spot": SPOT, "observation_dates": f"{NEAR}; {MIDDLE}"}
    others = [note, PUT | {"exercise": "american"}, {"product": "stock", "quantity": 7}]
    book = pd.concat([BOOK, pd.DataFrame(others)], ignore_index=True)
    book.loc[1, "monitoring"] = "expiry"
    assert_the_ends_are_the_marks(book, *(lovcli.fit(day, settings) for day in days))


@pytest.mark.slow
def test_a_coupon_is_cash_and_no_gain():
    """So far over its strike the note is a bond, which gains a day's interest and nothing else."""
    bond = {"product": "reverse_convertible", "strike": "30%", "barrier": None}
    note = explained([NOTE | bond | {"coupon_barrier": None, "autocall_level": None}], day=TUESDAY)
    note = note.iloc[0]
    assert note["cash"] == pytest.approx(2000)
    assert note["pnl"] == pytest.approx(note["value_before"] * maker.RATE / 365, rel=0.05)
    assert note[list(PARTS)].abs().sum() < 0.02 * 2000


@pytest.mark.slow
def test_trades_that_knock_out_are_called_expire_or_start_in_between():
    barrier = {"product": "up_and_out", "barrier": 1040, "rebate": 3, "monitoring": "daily"}
    rows = [
        CALL | barrier,
        NOTE,
        CALL | {"product": "vanilla", "expiry": TUESDAY},
        PUT | {"trade_date": TUESDAY},
        PUT | {"trade_date": WEDNESDAY},
        {"product": "stock", "quantity": -7},
    ]
    table = explained(rows, day=TUESDAY, spot=1050.0)
    statuses = ["knocked_out", "knocked_out", "expires_today", "new", "not_yet_dealt", "live"]
    assert list(table["status"]) == statuses
    bought = PUT["quantity"] * quoted_mid(PUT, day=TUESDAY, spot=1050.0)
    assert list(table["cash"]) == pytest.approx([300, 102_000, 0, -bought, 0, 0], rel=2e-3)
    assert list(table["value"]) == pytest.approx([0, 0, 5000, bought, 0, -7350], rel=2e-3)
    marks = model().price(pd.DataFrame(rows[:3]), settings={"pricing": {"greeks": False}})
    gains = [300, 102_000, 5000] - marks["value"]
    noise = 4 * (marks["std_error"] * [100, 100_000, 100]).max()
    assert list(table["pnl"]) == pytest.approx([*gains, 0, 0, -350], abs=noise + 10)
    assert table["spot"][5] == pytest.approx(-350, abs=0.5)
    assert any("row 4, it was dealt after" in text for text in table.attrs["warnings"])


@pytest.mark.slow
def test_a_strike_in_percent_is_fixed_on_the_earlier_day():
    fixed, relative = explained([PUT, PUT | {"strike": "94%"}], day=TUESDAY, spot=985.0)["pnl"]
    assert relative == pytest.approx(fixed, rel=1e-3)


@pytest.mark.slow
def test_a_new_model_is_dynamics():
    settings = QUICK | {"model": {"kind": "pdv"}, "pricing": {"paths": 8192}}
    later = lovcli.fit(chain(), settings)
    book = pd.DataFrame([CALL | {"product": "up_and_out", "barrier": 1100, "expiry": MIDDLE}])
    row, marks = later.explain(book, model()).iloc[0], later.price(book).iloc[0]
    shift = CALL["quantity"] * (marks["lov_price"] - marks["lv_price"])
    error = np.hypot(row["std_error"], CALL["quantity"] * marks["std_error"])
    assert abs(shift) > 8 * error
    assert row["dynamics"] == pytest.approx(shift, abs=4 * error)
    assert row["unexplained"] == pytest.approx(row["dynamics"], rel=0.02)


@pytest.mark.slow
def test_a_day_without_a_close_is_estimated_only_for_a_live_trade_and_a_history_fills_it():
    asian = CALL | {"product": "asian", "observation_dates": f"{TUESDAY}; {WEDNESDAY}"}
    book, later = pd.DataFrame([asian | {"expiry": WEDNESDAY}]), model(WEDNESDAY, 1010.0)
    with pytest.raises(lovcli.InputError, match=f"turns on the close of {TUESDAY}"):
        later.explain(book, model())
    live = asian | {"observation_dates": f"{TUESDAY}; {CALL['expiry']}"}
    guessed = later.explain(pd.DataFrame([live]), model())
    assert f"no close for {TUESDAY}" in guessed.attrs["warnings"][0]
    days = pd.bdate_range(end=WEDNESDAY, periods=24)
    closes = pd.DataFrame({"date": days, "close": [990, 1005, 995] * 7 + [SPOT, 1020, 1010]})
    known = later.explain(book, model(), history=closes)
    assert (known["value"].item(), known.attrs["warnings"]) == (pytest.approx(1500, abs=1), [])


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("days")
    model().save(folder / "earlier")
    model(TUESDAY, 985.0).save(folder / "later")
    return folder / "earlier", folder / "later", write_csv(pd.DataFrame([PUT]), folder / "in.csv")


def test_the_command_writes_the_rows_and_the_waterfall(runs, tmp_path):
    earlier, later, contracts = runs
    out, page = tmp_path / "pnl.csv", tmp_path / "pnl.html"
    command = "explain", "--run-dir", later, "--since", earlier, "--contracts", contracts
    shown = invoke(*command, "--out", out, "--report", page)
    assert shown.exit_code == 0, shown.stderr
    table = pd.read_csv(out)
    money = ["value_before", "value", "cash", "pnl", *PARTS, "predicted", "unexplained"]
    assert list(table) == [*PUT, *money, "std_error", "status", "terms", "residual"]
    assert succeed(*command)["totals"] == pytest.approx(
        table[[*money, "residual"]].iloc[0].to_dict()
    )
    bars = {line.split()[0]: line.split()[-1] for line in shown.stdout.splitlines() if line}
    assert set(bars["spot"]) == {"+"} and set(bars["time"]) == {"-"}
    assert '"waterfall"' in page.read_text()


def test_runs_that_do_not_follow_each_other_are_refused(runs, tmp_path):
    earlier, later, contracts = runs

    def refused(run_dir, since, *flags):
        return refusal(
            "explain", "--run-dir", run_dir, "--since", since, "--contracts", contracts, *flags
        )

    assert "Give --since the earlier of the two" in refused(earlier, later)
    assert "would overwrite" in refused(later, earlier, "--out", contracts)
    assert "would overwrite" in refused(later, earlier, "--out", earlier / "prices.csv")
    other = chain(MONDAY + dt.timedelta(1)).assign(symbol="OTHER")
    lovcli.fit(other, QUICK).save(tmp_path / "other")
    assert "two runs of one underlying" in refused(tmp_path / "other", earlier)
