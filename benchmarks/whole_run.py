"""Whole processes, the median of three. The literal paper is extrapolated from three epochs."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from benchmarks.harness import FRONT, TWENTY_EXPIRIES, Cost, chain, command, python, scratch

PAPER_EPOCHS, REPEATS, BOOK_SIZE = 1000, 3, 1000


def measure() -> pd.DataFrame:
    literal = python("-m", "benchmarks.literal")
    paper = literal._replace(seconds=PAPER_EPOCHS * float(literal.output))
    with scratch() as folder:
        front = pd.read_csv(chain(FRONT))
        any_day = pd.date_range(front["quote_date"][0], front["expiry"].max()).date[1:]
        book = _write_book(folder / "any_day.csv", any_day, front["spot"][0])
        listed = _write_book(folder / "listed.csv", front["expiry"].unique(), front["spot"][0])
        jobs: dict[str, Callable[[int], Cost]] = {
            "run, front file": lambda n: command(
                "run", chain(FRONT), "--run-dir", folder / f"f{n}"
            ),
            "run, 20 expiries": lambda n: command(
                "run", chain(TWENTY_EXPIRIES), "--run-dir", folder / f"t{n}"
            ),
            "1,000 vanillas with Greeks, any day's expiry": lambda n: command(
                "price", "--run-dir", folder / f"f{n}", "--contracts", book
            ),
            "1,000 vanillas with Greeks, listed expiries": lambda n: command(
                "price", "--run-dir", folder / f"f{n}", "--contracts", listed
            ),
            "ingest, front file": lambda n: command(
                "ingest", chain(FRONT), "--run-dir", folder / f"i{n}"
            ),
            "--help": lambda n: command("--help"),
        }
        costs = {"literal paper, 1,000 epochs (extrapolated)": paper}
        costs |= {
            name: sorted(map(job, range(REPEATS)))[REPEATS // 2] for name, job in jobs.items()
        }
    table = pd.DataFrame(
        [(name, cost.seconds, cost.gigabytes) for name, cost in costs.items()],
        columns=["job", "seconds", "peak GB"],
    )
    same_chain = table["job"] == "run, front file"
    return table.assign(**{"times faster": (paper.seconds / table["seconds"]).where(same_chain)})


def _write_book(path: Path, expiries: ArrayLike, spot: float) -> Path:
    random = np.random.default_rng(0)
    book = {
        "expiry": random.choice(np.asarray(expiries), BOOK_SIZE),
        "type": random.choice(["call", "put"], BOOK_SIZE),
        "strike": (spot * random.uniform(0.75, 1.25, BOOK_SIZE)).round(1),
    }
    pd.DataFrame(book).to_csv(path, index=False)
    return path
