"""`lovcli backtest` under local vol on real days, and the share of a book's P&L that is explained.

SPX is cut to the monthly expiries of the next year. Changes of the surface are medians over the
days, in vol points. The stocks' row pools their squared errors in units of each one's spot.
"""

import json
from pathlib import Path

import pandas as pd

import lovcli
from benchmarks.harness import command, market_file, scratch
from lovcli.report.days import explained_share
from lovcli.risk.explain.hedges import summarise_hedges

MONTHLY = ("--set", "filters.monthly_only=true", "--set", "filters.max_days=365")
LOCAL_VOL = ("--set", "model.sensitivity.kind=zero")
SPX_2019, SPX_2026, STOCKS = "SPX_2019H1", "SPX_2026-07_08", "stocks20_2026-06_08"


def structured_book() -> pd.DataFrame:
    """Nine trades of a million each. In the half-year one starts, and three end."""
    call, put = (
        {"type": kind, "strike": "100%", "monitoring": "daily"} for kind in ("call", "put")
    )
    note = {"product": "autocallable", "monitoring": "quarterly", "coupon": "2%", "barrier": "75%"}
    cliquet = {"product": "cliquet", "monitoring": "monthly", "global_floor": 0}
    rows = [
        call | {"product": "up_and_out", "barrier": "112%", "expiry": "2019-06-21"},
        call | {"product": "up_and_out", "barrier": "125%"},
        put | {"product": "down_and_in", "barrier": "85%"},
        put | {"product": "down_and_out", "barrier": "85%", "start_date": "2019-03-20"},
        note | {"coupon_barrier": "80%", "expiry": "2020-01-02"},
        note | {"coupon_barrier": "80%", "autocall_level": "115%", "expiry": "2020-01-02"},
        note | {"product": "reverse_convertible", "barrier": "90%", "expiry": "2020-01-02"},
        cliquet | {"local_cap": "2%", "expiry": "2020-01-02"},
        cliquet | {"local_cap": "3%", "local_floor": "-3%", "expiry": "2019-05-02"},
    ]
    usual = {"expiry": "2019-12-20", "start_date": "2019-01-02", "notional": 1e6}
    return pd.DataFrame([usual | row for row in rows])


def measure() -> pd.DataFrame:
    with scratch() as folder:
        rows = [backtest_row(name, folder / name, *MONTHLY) for name in (SPX_2019, SPX_2026)]
        return pd.DataFrame([*rows, _stocks(folder), *_book(folder / SPX_2019), _hedge(folder)])


def backtest_row(name: str, folder: Path, *flags: object) -> dict[str, object]:
    cost = command("backtest", _series(name), "--run-dir", folder, "--json", *flags)
    summary = json.loads(cost.output)
    return {
        "case": name,
        "days": summary["days"],
        "skipped": len(summary["skipped"]),
        "seconds a day": cost.seconds / summary["days"],
        "worst % inside": f"{100 * summary['worst_day']['inside']:.2f}",
        "implied vol change": 100 * summary["median_implied_vol_change"],
        "local vol change": 100 * summary["median_local_vol_change"],
        **_hedges(summary["hedges"]),
    }


def _stocks(folder: Path) -> dict[str, object]:
    symbols = pd.read_parquet(_series(STOCKS), columns=["symbol"])["symbol"].unique()
    each = pd.DataFrame(
        [backtest_row(STOCKS, folder / name, *LOCAL_VOL, "--symbol", name) for name in symbols]
    )
    hedges = pd.concat([pd.read_csv(folder / name / "hedges.csv") for name in symbols])
    for name in ("change", "spot_change"):
        hedges[name] /= hedges["spot"]
    return {
        "case": STOCKS,
        **each[["days", "skipped"]].sum(),
        **each[["seconds a day", "implied vol change", "local vol change"]].median(),
        "worst % inside": min(each["worst % inside"], key=float),
        **_hedges(summarise_hedges(hedges, seed=0)),
    }


def _book(folder: Path) -> list[dict[str, object]]:
    """The days are fitted already, so the time is the book's own."""
    contracts = folder.with_name("book.csv")
    structured_book().to_csv(contracts, index=False)
    whole = backtest_row(SPX_2019, folder, *MONTHLY, "--contracts", contracts)
    table = pd.read_csv(folder / "explain.csv")
    parts = {"the book": table, **dict(list(table.groupby("product")))}
    rows = [{"case": k, "% explained": 100 * explained_share(v)} for k, v in parts.items()]
    return [rows[0] | {"seconds a day": whole["seconds a day"]}, *rows[1:]]


def _hedge(folder: Path) -> dict[str, object]:
    """The book on its first day, priced again with its hedge: what is left of its risk, in %."""
    run, book = lovcli.Run(folder / SPX_2019 / "2019-01-02"), structured_book()
    before = run.book_tables(book, ("hedge", "risk", "ladder"))
    after = run.book_tables(pd.concat([book, before["hedge"]], ignore_index=True))
    vegas = [pd.DataFrame(each["book"].attrs["vega_by_expiry"]) for each in (before, after)]
    gross = [each["market_vega"].abs().sum() for each in vegas]
    ladders = [each["ladder"]["pnl"].abs().max() for each in (before, after)]
    return {
        "case": f"hedged with {len(before['hedge']) - 1} options",
        "% vega left": 100 * gross[1] / gross[0],
        "% ladder left": 100 * ladders[1] / ladders[0],
    }


def _hedges(found: dict) -> dict[str, str]:
    best = "{estimate:.2f} ({low:.2f} to {high:.2f})".format(**found["best_skew_stickiness"])
    gains = {
        row["delta"]: "{gain:.1%} ({low:.0%} to {high:.0%})".format(**row) for row in found["gains"]
    }
    return {"best stickiness": best, **gains}


def _series(name: str) -> Path:
    return market_file(f"series/{name}.parquet")
