"""Whole processes with default settings, the median of three, also in units of torch's import."""

import itertools
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from benchmarks.harness import (
    FRONT,
    TWENTY_EXPIRIES,
    Cost,
    chain,
    command,
    python,
    scratch,
)

REPEATS, BOOK_SIZE = 3, 1000


def measure() -> pd.DataFrame:
    with scratch() as folder:
        front = pd.read_csv(chain(FRONT))
        any_day = pd.date_range(front["quote_date"][0], front["expiry"].max()).date[1:]
        book = write_book(folder / "any_day.csv", any_day, front["spot"][0])
        listed = write_book(folder / "listed.csv", front["expiry"].unique(), front["spot"][0])

        def run(name: str, *flags: object) -> Callable[[int], Cost]:
            return lambda n: command("run", chain(name), "--run-dir", folder / f"{name}{n}", *flags)

        def price(contracts: Path) -> Callable[[int], Cost]:
            flags = ("--contracts", contracts)
            return lambda n: command("price", "--run-dir", folder / f"{FRONT}{n}", *flags)

        jobs = {
            "run, front file": run(FRONT),
            "run, AMZN's 20 expiries": run(TWENTY_EXPIRIES),
            "run, whole SPX": run("SPX_2026-08-21"),
            "run, SPX and VIX": run("SPX_2023-02-15", "--vix-options", chain("VIX_2023-02-15")),
            "1,000 vanillas with Greeks, 6 expiries": price(listed),
            "1,000 vanillas with Greeks, 181 expiries": price(book),
            "ingest": lambda n: command("ingest", chain(FRONT), "--run-dir", folder / f"i{n}"),
            "--help": lambda n: command("--help"),
        }
        rows = []
        # In turns, and each beside its own unit, since a machine's speed drifts.
        for n, (name, job) in itertools.product(range(REPEATS), jobs.items()):
            cost, unit = job(n), python("-c", "import torch").seconds
            rows.append((name, cost.seconds, cost.seconds / unit, cost.gigabytes))
    by_job = pd.DataFrame(rows, columns=["job", "seconds", "units", "peak GB"]).groupby(
        "job", sort=False
    )
    units = by_job["units"]
    return by_job.median().assign(least=units.min(), most=units.max()).reset_index()


def write_book(path: Path, expiries: ArrayLike, spot: float, size: int = BOOK_SIZE) -> Path:
    random = np.random.default_rng(0)
    book = {
        "expiry": random.choice(np.asarray(expiries), size),
        "type": random.choice(["call", "put"], size),
        "strike": (spot * random.uniform(0.75, 1.25, size)).round(1),
    }
    pd.DataFrame(book).to_csv(path, index=False)
    return path
