"""`backtest` on a synthetic week whose skew stickiness is planted."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

from lovcli.readers.vendors import parts
from lovcli.risk.explain.hedges import shrunk_stickiness, summarise_hedges
from tests.acceptance.commands import invoke, refusal, setting, succeed, write_csv
from tests.acceptance.days import MIDDLE, NEAR, maker
from tests.support import SAMPLE

WEEK = maker.week(vol_noise=0.0)
DATES = [str(day) for day in WEEK["quote_date"].unique()]
QUICK = setting("localvol.attribution=false", "pricing.paths=1024")


def backtest(chains, run_dir, *flags):
    return succeed("backtest", *chains, "--run-dir", run_dir, *QUICK, *flags)


@pytest.fixture(scope="module")
def week(tmp_path_factory):
    """The chains' file, and the backtest's folder."""
    folder = tmp_path_factory.mktemp("week")
    chains = write_csv(WEEK, folder / "week.csv")
    backtest([chains], folder / "run")
    return chains, folder / "run"


def test_the_sample_is_what_its_script_makes():
    assert maker.week().to_csv(index=False) == SAMPLE.with_name("index_days.csv").read_text()


@pytest.mark.slow
def test_the_planted_stickiness_is_found_and_approached_from_the_default(week):
    summary = json.loads((week[1] / "summary.json").read_text())
    best = summary["hedges"]["best_skew_stickiness"]["estimate"]
    assert best == pytest.approx(maker.SKEW_STICKINESS, abs=0.15)
    days = pd.read_csv(week[1] / "days.csv")
    assert list(days)[:5] == ["date", "spot", "inside", "grade", "skew_stickiness"]
    assert list(days["date"]) == DATES
    assert list(days["skew_stickiness"][:2]) == [1, 1]
    assert 1.01 < days["skew_stickiness"].iloc[-1] < 1.1
    assert all((week[1] / day / "prices.csv").exists() for day in DATES)


@pytest.mark.slow
def test_the_hedges_are_blacks_on_the_quotes_own_vols(week):
    hedges = pd.read_csv(week[1] / "hedges.csv")
    first = hedges[(hedges["date"] == DATES[0]) & (hedges["expiry"] == MIDDLE)]
    expiry, strikes = maker.EXPIRIES[2], first["strike"].to_numpy()
    t = (expiry - maker.FIRST_DAY).days / 365
    deviation = maker.first_vols(expiry, strikes) * np.sqrt(t)
    d1 = (np.log(1000 / strikes) + (maker.RATE - maker.YIELD) * t) / deviation + deviation / 2
    black = np.exp(-maker.YIELD * t) * (ndtr(d1) - (first["type"] == "put"))
    assert first["sticky_strike_delta"].to_numpy() == pytest.approx(black.to_numpy(), abs=2e-3)
    assert 0.05 <= black.abs().min() < 0.07

    mids = WEEK.astype({"quote_date": str, "expiry": str}).eval("mid = (bid + ask) / 2")
    mids = mids.pivot(index=["expiry", "type", "strike"], columns="quote_date", values="mid")
    changes = (mids[DATES[1]] - mids[DATES[0]])[MIDDLE][zip(first["type"], strikes, strict=True)]
    assert first["change"].to_numpy() == pytest.approx(changes.to_numpy())
    assert first["spot_change"].to_numpy() == pytest.approx(1000 * np.expm1(-0.011), abs=0.05)


@pytest.mark.slow
def test_an_option_with_under_two_weeks_to_run_is_not_tested(tmp_path):
    days = pd.bdate_range(end=NEAR, periods=9).date[:2]
    chains = pd.concat(maker.chain(day, spot) for day, spot in zip(days, (1000, 995), strict=True))
    backtest([write_csv(chains, tmp_path / "days.csv")], tmp_path / "run")
    expiries = set(pd.read_csv(tmp_path / "run" / "hedges.csv")["expiry"])
    assert MIDDLE in expiries and NEAR not in expiries


@pytest.mark.slow
def test_a_days_run_gives_the_hedge_delta_that_was_tested(week, tmp_path):
    run_dir = shutil.copytree(week[1] / DATES[4], tmp_path / "day")
    hedges = pd.read_csv(week[1] / "hedges.csv").query(f"date == '{DATES[4]}'")[::7]
    book = write_csv(hedges[["expiry", "type", "strike"]], tmp_path / "in.csv")
    succeed("price", "--run-dir", run_dir, "--contracts", book)
    priced = pd.read_csv(run_dir / "book.csv")
    added = [(each["hedge_delta"] - each["sticky_strike_delta"]) for each in (priced, hedges)]
    assert added[0].to_numpy() == pytest.approx(added[1].to_numpy(), rel=0.05)
    assert priced["delta"].to_numpy() == pytest.approx(hedges["delta"].to_numpy(), abs=2e-3)


@pytest.mark.slow
def test_changing_later_days_changes_no_earlier_hedge(week, run_dir):
    other = maker.week(skew_stickiness=-1.0)
    is_early = [table["quote_date"].astype(str) <= DATES[3] for table in (WEEK, other)]
    changed = pd.concat([WEEK[is_early[0]], other[~is_early[1]]])
    backtest([write_csv(changed, run_dir.with_name("changed.csv"))], run_dir)
    columns = ["date", "strike", "sticky_strike_delta", "hedge_delta", "delta"]
    then, now = (pd.read_csv(each / "hedges.csv")[columns] for each in (week[1], run_dir))
    early = f"date <= '{DATES[3]}'"
    pd.testing.assert_frame_equal(then.query(early), now.query(early))
    then, now = (pd.read_csv(each / "days.csv")["skew_stickiness"] for each in (week[1], run_dir))
    assert list(then == now) == [True] * 5 + [False]


@pytest.mark.slow
def test_it_resumes_and_reads_the_file_once(week, run_dir, monkeypatch):
    backtest(week[:1], run_dir, "--to", DATES[2])
    read, real = [], parts._read_file
    monkeypatch.setattr(parts, "_read_file", lambda *args: read.append(args[0]) or real(*args))
    resumed = invoke("backtest", week[0], "--run-dir", run_dir, *QUICK, "--verbose")
    assert resumed.stderr.count("up to date") == 3
    assert read == [week[0]]
    for name in ("days.csv", "hedges.csv"):
        assert (run_dir / name).read_text() == (week[1] / name).read_text()


@pytest.mark.slow
def test_a_bad_day_or_file_is_reported_and_skipped(run_dir, save):
    days = [WEEK[WEEK["quote_date"].astype(str) == date] for date in DATES[:3]]
    days[1] = days[1].assign(bid=0.0)
    files = [save(day, f"{n}.csv") for n, day in enumerate(days)] + [save("a,b\n1,2\n", "x.csv")]
    summary = backtest(files, run_dir, *setting("pricing.skew_stickiness=1.5"))
    assert [each["date"] for each in summary["skipped"]] == ["x.csv", DATES[1]]
    moves = pd.read_csv(run_dir / "hedges.csv")[["date", "next_date"]].drop_duplicates()
    assert moves.to_numpy().tolist() == [[DATES[0], DATES[2]]]
    assert set(pd.read_csv(run_dir / "days.csv")["skew_stickiness"]) == {1.5}
    assert DATES[1] in (run_dir / "report.html").read_text()
    assert "x.csv" in refusal("backtest", *files, "--run-dir", run_dir, "--strict")


@pytest.mark.slow
def test_a_book_is_marked_on_every_day_and_its_days_add_up(week, tmp_path):
    run_dir = shutil.copytree(week[1], tmp_path / "run")
    put = {"type": "put", "strike": "100%", "quantity": 10, "expiry": MIDDLE}
    asian = {"product": "asian", "observation_dates": "; ".join(DATES[1:4]), "expiry": DATES[3]}
    book = write_csv(pd.DataFrame([put, put | asian]), tmp_path / "in.csv")
    summary = backtest(week[:1], run_dir, "--contracts", book)["book"]
    table = pd.read_csv(run_dir / "explain.csv")
    vanilla, average = (table[table["row"] == row] for row in (1, 2))
    quotes = WEEK[WEEK["expiry"].astype(str) == MIDDLE].query("type == 'put' and strike == 1000")
    assert vanilla["pnl"].to_numpy() == pytest.approx(10 * np.diff(quotes["bid"]), abs=0.5)
    spots = WEEK.groupby("quote_date")["spot"].first()
    paid = 10 * (1000 - spots[1:4].mean())
    assert list(average["value"][2:]) == pytest.approx([paid, 0, 0], abs=0.5)
    assert list(average["cash"]) == pytest.approx([0, 0, 0, paid, 0], abs=0.5)
    assert summary["totals"]["pnl"] == pytest.approx(table["pnl"].sum())


@pytest.fixture
def short_days(save):
    """Three days of one expiry, under a month away: too near for any vol of days.csv."""
    is_kept = WEEK["quote_date"].astype(str).isin(DATES[2:5]) & (WEEK["expiry"].astype(str) == NEAR)
    return save(WEEK[is_kept])


def test_chains_of_one_short_expiry_give_tables_and_a_report(short_days, run_dir):
    result = invoke("backtest", short_days, "--run-dir", run_dir, "--rate", "4%", *QUICK)
    assert result.exit_code == 0, result.stderr
    days = pd.read_csv(run_dir / "days.csv")
    assert list(days["date"]) == DATES[2:5]
    assert days.filter(like="atm_vol").isna().all(axis=None)
    assert (run_dir / "hedges.csv").exists()
    assert "Spot and vols" in (run_dir / "report.html").read_text()


def test_figures_that_an_earlier_format_kept_are_made_again(short_days, run_dir, monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr("lovcli.runs.backtest.FORMAT_VERSION", 4)
        backtest([short_days], run_dir)
    kept = run_dir / ".lovcli" / "kept" / f"{DATES[3]}.hedges.json"
    stale = json.loads(kept.read_text())
    stale["summary"]["warnings"] = ["stale"]
    kept.write_text(json.dumps(stale))
    assert "stale" not in str(backtest([short_days], run_dir)["warnings"])


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--from", "2030-01-01"), "none of those days"),
        (("--to", "soon"), "--to soon is not a date"),
        (("--spot", "1000"), "--spot holds for one day"),
        (("--contracts", "missing.csv"), "no file missing.csv"),
    ],
)
def test_a_request_that_makes_no_sense_is_refused_before_any_fit(flags, words, run_dir, save):
    assert words in refusal("backtest", save(WEEK), "--run-dir", run_dir, *flags)
    assert not run_dir.exists()


def test_one_large_move_does_not_set_the_stickiness():
    def after(*days):
        """Each is a move in standard deviations, and the stickiness that it showed."""
        sums = [pd.DataFrame({"xy": [(r - 1) * z**2], "xx": z**2, "usual": 1.0}) for z, r in days]
        return shrunk_stickiness(sums, default=1.2)

    assert after(*[(1.0, 1.6)] * 60, (0.0, 9.0)) == pytest.approx(1.4)
    assert after((12.0, -1.0)) == after((3.0, -1.0)) == pytest.approx((60 * 1.2 - 9) / 69)
    assert (after((3.0, -50.0)), after((3.0, 50.0))) == (0, 2)


def test_an_interval_counts_days_and_not_options():
    random, n_days = np.random.default_rng(0), 200
    move, noise = random.normal(size=(2, n_days))
    days = pd.DataFrame({"date": range(n_days), "spot_change": move, "change": 0.3 * move + noise})
    days = days.assign(type="put", skew_delta=1.0, sticky_strike_delta=0.0, hedge_delta=0.3)
    found = summarise_hedges(pd.concat([days.assign(spot=1, implied_vol=1)] * 50).reset_index(), 0)
    best, slope = found["best_skew_stickiness"], np.linalg.lstsq(move[:, None], days["change"])[0]
    assert best["estimate"] == pytest.approx(1 + slope.item())
    assert best["high"] - best["low"] == pytest.approx(2 * 1.96 / np.sqrt(n_days), rel=0.25)
    assert found["gains"][0]["gain"] == pytest.approx(
        1 - noise @ noise / (days["change"] ** 2).sum()
    )


@pytest.mark.slow
def test_real_days_fit_and_the_gains_are_those_of_their_table(market_data, run_dir):
    flags = setting("filters.monthly_only=true", "filters.max_days=365")
    series = market_data / "series" / "SPX_2019H1.parquet"
    summary = backtest([series], run_dir, *flags, "--from", "2019-05-01", "--to", "2019-05-07")
    assert (summary["days"], summary["skipped"]) == (5, [])
    assert summary["worst_day"]["inside"] > 0.99
    hedges = pd.read_csv(run_dir / "hedges.csv")

    def error(delta):
        return ((hedges["change"] - delta * hedges["spot_change"]) ** 2).sum()

    black = error(hedges["sticky_strike_delta"])
    assert black < error(0) / 5
    for row in summary["hedges"]["gains"]:
        assert row["gain"] == pytest.approx(1 - error(hedges[row["delta"]]) / black)
