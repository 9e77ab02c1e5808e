"""What scenarios cost on a book of 30 trades, and how often a real loss exceeds the value at risk.

The scenarios are random: the spot moves with a deviation of 3%, and the vols against it. The value
at risk is for a day at 95%, from the earlier days alone, on each day of 2019 that has 20 before it.
Its book is struck afresh each morning, and its loss is `explain`'s parts for the spot and the vols.
"""

import json
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

import lovcli
from benchmarks.backtest import MONTHLY, SPX_2019
from benchmarks.harness import chain, command, market_file, scratch, total_gigabytes, unit

LEAST_DAYS = 20


def measure() -> pd.DataFrame:
    with scratch() as folder:
        return pd.DataFrame([*_costs(folder), exceptions(_backtest(folder / "days"))])


def _costs(folder: Path) -> list[dict[str, object]]:
    run_dir, file, rows = folder / "run", folder / "shocks.csv", []
    command("run", chain("SPX_2026-08-21"), "--run-dir", run_dir, *MONTHLY[:2])
    price = "price", "--run-dir", run_dir, "--contracts", market_file("cases/marks/book30.csv")
    price += "--history", market_file("history/SPX_closes.csv"), "--scenarios", file
    for count in 1, 125, 250, 500:
        spots, noise = np.random.default_rng(0).normal(0, [0.03, 0.005], (count, 2)).T
        shocks = {"name": range(count), "spot": spots, "vol": noise - 0.3 * spots}
        pd.DataFrame(shocks).to_csv(file, index=False)
        seconds = command(*price).seconds
        rows.append({"case": f"{count} scenarios", "seconds": seconds, "units": seconds / unit()})
        if count == 250:
            rows[-1]["GB"] = total_gigabytes(*price)
    return rows


def _backtest(folder: Path) -> Path:
    command("backtest", market_file(f"series/{SPX_2019}.parquet"), "--run-dir", folder, *MONTHLY)
    return folder


def exceptions(folder: Path) -> dict[str, object]:
    days, losses, limits = pd.read_csv(folder / "days.csv")["date"][LEAST_DAYS:], [], []
    for day, next_day in pairwise(days):
        book, file = _book(pd.Timestamp(day)), folder.with_name("book.csv")
        book.to_csv(file, index=False)
        flags = "--contracts", file, "--scenarios", folder, "--set", "pricing.greeks=false"
        priced = command("price", "--run-dir", folder / day, *flags, "--json")
        limits.append(json.loads(priced.output)["book"]["var"])
        parts = lovcli.Run(folder / next_day).explain(book, since=lovcli.Run(folder / day))
        losses.append(-parts[["spot", "vols"]].sum(axis=None))
    exceeded = int((np.array(losses) > limits).sum())
    return {"case": "value at risk", "days": len(losses), "exceptions": exceeded}


def _book(day: pd.Timestamp) -> pd.DataFrame:
    """A million each of a six-month autocallable, and of a sold three-month straddle."""
    note = {"product": "autocallable", "monitoring": "quarterly", "coupon": "2%", "barrier": "80%"}
    option = {"product": "vanilla", "strike": "100%", "side": "sell"}
    rows = [(note, 6), (option | {"type": "call"}, 3), (option | {"type": "put"}, 3)]
    return pd.DataFrame(
        row | {"notional": 1e6, "expiry": (day + pd.DateOffset(months=months)).date()}
        for row, months in rows
    )
