"""How the time and memory of reading a chain grow with the file, on synthetic quotes."""

import datetime as dt
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

from lovcli.market.load import load_chain
from lovcli.market.settings import FilterSettings, InputSettings, MarketSettings

QUOTE_DATE = dt.date(2026, 3, 2)
SPOT = 250.0
EXPIRIES = 20
USUAL_STRIKES = 50
SYMBOLS_IN_A_MILLION_ROWS = 500
REPEATS = 3


def measure() -> pd.DataFrame:
    """A row a case, with its time and peak memory also as ratios to a usual chain's."""
    # A process a case, because a process's peak memory never falls. Writing the files gets its
    # own too, since on Linux a child starts from its parent's peak.
    spawn = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool,
    ):
        cases = pool.submit(_write_cases, Path(folder)).result()
        table = pd.DataFrame([pool.submit(_measure_case, *case).result() for case in cases])
    return table.assign(
        time_ratio=table.seconds / table.seconds[0],
        memory_ratio=table.peak_megabytes / table.peak_megabytes[0],
    )


def _synthetic_chain(n_strikes: int) -> pd.DataFrame:
    """Prices of a logistic distribution at zero rates, which are free of arbitrage."""
    weeks, strike, sign = (
        grid.ravel()
        for grid in np.meshgrid(
            np.arange(EXPIRIES) * 3, np.linspace(0.6, 1.4, n_strikes) * SPOT, [1, -1]
        )
    )
    days = 4 + 7 * weeks
    width = 0.15 * SPOT * np.sqrt(days / 365)
    price = width * np.logaddexp(0, sign * (SPOT - strike) / width)
    return pd.DataFrame(
        {
            "symbol": "AAA",
            "quote_date": QUOTE_DATE,
            "spot": SPOT,
            "expiry": [QUOTE_DATE + dt.timedelta(int(count)) for count in days],
            "type": np.where(sign > 0, "call", "put"),
            "strike": strike.round(2),
            "bid": (0.995 * price - 0.01).clip(0).round(2),
            "ask": (1.005 * price + 0.01).round(2),
        }
    )


def _write_cases(folder: Path) -> list[tuple[str, Path, int]]:
    usual, tenfold = _synthetic_chain(USUAL_STRIKES), _synthetic_chain(10 * USUAL_STRIKES)
    others = [usual.assign(symbol=f"S{n}X") for n in range(SYMBOLS_IN_A_MILLION_ROWS - 1)]
    market = pd.concat([*others, usual], ignore_index=True)
    usual.to_csv(folder / "usual.csv", index=False)
    tenfold.to_csv(folder / "tenfold.csv", index=False)
    market.to_parquet(folder / "market.parquet")
    return [
        ("usual chain, CSV", folder / "usual.csv", len(usual)),
        ("ten times the strikes, CSV", folder / "tenfold.csv", len(tenfold)),
        ("one symbol of a million rows, Parquet", folder / "market.parquet", len(market)),
    ]


def _measure_case(name: str, path: Path, rows_in_file: int) -> dict[str, str | float]:
    """The best time of a few loads, and the peak memory of the whole process."""
    seconds = []
    for _ in range(REPEATS):
        start = time.perf_counter()
        chain = load_chain(path, InputSettings(), MarketSettings(symbol="AAA"), FilterSettings())
        seconds.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "case": name,
        "rows_in_file": rows_in_file,
        "rows_read": chain.rows_read,
        "seconds": min(seconds),
        "peak_megabytes": peak / (2**20 if sys.platform == "darwin" else 2**10),
    }
