"""Whole processes with default settings, the median of three, also in units of torch's import.

Each starts from a copy of its run directory, so a book's report is made every time. The first run
is one more, with nothing in numba's cache. Memory is over all of a job's processes.
"""

import itertools
import os
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from benchmarks import notes
from benchmarks.baskets import CALLABLE, worst_of
from benchmarks.book import mixed_book
from benchmarks.harness import (
    AMZN_CLOSES,
    FRONT,
    TWENTY_EXPIRIES,
    chain,
    command,
    market_file,
    python,
    scratch,
    total_gigabytes,
)

REPEATS, BOOK_SIZE = 3, 1000

Job = tuple[Path | None, list[object]]
"""The run directory to start from, if any, and the command."""


def measure() -> pd.DataFrame:
    with scratch() as folder:
        jobs, run_dir = _jobs(folder), folder / "run"

        def prepared(start: Path | None, words: list[object]) -> list[object]:
            shutil.rmtree(run_dir, ignore_errors=True)
            if start:
                shutil.copytree(start, run_dir)
            return words if "--run-dir" in words else [*words, "--run-dir", run_dir]

        once = {}
        for number, (name, job) in enumerate(jobs.items()):
            with mock.patch.dict(os.environ, NUMBA_CACHE_DIR=str(folder / f"cache{number}")):
                first = command(*prepared(*job)).seconds
            once[name] = {"first run, seconds": first, "GB": total_gigabytes(*prepared(*job))}
        rows = []
        # In turns, and each beside its own unit, since a machine's speed drifts.
        for _, (name, job) in itertools.product(range(REPEATS), jobs.items()):
            cost, unit = command(*prepared(*job)), python("-c", "import torch").seconds
            rows.append((name, cost.seconds, cost.seconds / unit))
    by_job = pd.DataFrame(rows, columns=["job", "seconds", "units"]).groupby("job", sort=False)
    table = by_job.median().assign(least=by_job["units"].min(), most=by_job["units"].max())
    return table.join(pd.DataFrame(once).T).reset_index()


def _jobs(folder: Path) -> dict[str, Job]:
    front, closes = pd.read_csv(chain(FRONT)), ["--history", market_file(AMZN_CLOSES)]
    any_day = pd.date_range(front["quote_date"][0], front["expiry"].max()).date[1:]
    every_day = write_book(folder / "any_day.csv", any_day, front["spot"][0])
    listed = write_book(folder / "listed.csv", front["expiry"].unique(), front["spot"][0])
    mixed_book().to_csv(exotics := folder / "exotics.csv", index=False)
    notes.spx_chain().to_csv(spx_chain := folder / "spx.csv", index=False)

    spx, local, pdv = (folder / name for name in ("spx", "local", "pdv"))
    of_spx = "--history", market_file(notes.SPX_CLOSES), "--set", "filters.monthly_only=true"
    command("run", spx_chain, "--run-dir", spx, *of_spx)
    command("run", chain(FRONT), "--run-dir", local)
    command("run", chain(FRONT), "--run-dir", pdv, *closes)
    note: list[object] = ["price", "--contracts", market_file(notes.NOTE)]
    with_vix = ["run", chain("SPX_2023-02-15"), "--vix-options", chain("VIX_2023-02-15")]
    return {
        "a three-year note, PDV: price": (spx, [*note, "--set", "pricing.greeks=false"]),
        "with Greeks": (spx, note),
        "a three-year worst-of on three names, with Greeks": (None, worst_of(folder, 3)),
        "a five-year monthly callable worst-of": (None, worst_of(folder, 3, CALLABLE)),
        "200 exotics with Greeks, PDV": (pdv, ["price", "--contracts", exotics]),
        "1,000 vanillas with Greeks, 6 expiries": (local, ["price", "--contracts", listed]),
        "1,000 vanillas with Greeks, 181 expiries": (local, ["price", "--contracts", every_day]),
        "run, front file": (None, ["run", chain(FRONT)]),
        "run, AMZN's 20 expiries": (None, ["run", chain(TWENTY_EXPIRIES)]),
        "run, whole SPX": (None, ["run", chain("SPX_2026-08-21")]),
        "run, AMZN's 20 expiries with closes": (None, ["run", chain(TWENTY_EXPIRIES), *closes]),
        "run, SPX and VIX": (None, with_vix),
        "ingest": (None, ["ingest", chain(FRONT)]),
        "--help": (None, ["run", "--help"]),
    }


def write_book(path: Path, expiries: ArrayLike, spot: float, size: int = BOOK_SIZE) -> Path:
    random = np.random.default_rng(0)
    book = {
        "expiry": random.choice(np.asarray(expiries), size),
        "type": random.choice(["call", "put"], size),
        "strike": (spot * random.uniform(0.75, 1.25, size)).round(1),
    }
    pd.DataFrame(book).to_csv(path, index=False)
    return path
