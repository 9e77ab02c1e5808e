"""Reading and cleaning synthetic quotes: the best time of three, and the process's peak memory."""

import datetime as dt
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import python, scratch, timed, with_ratios
from lovcli.market.settings import FilterSettings, InputSettings, MarketSettings
from lovcli.readers.chain.load import load_chain

QUOTE_DATE = dt.date(2026, 3, 2)
SPOT = 250.0
EXPIRIES = 20
USUAL_STRIKES = 50
SYMBOLS_IN_A_MILLION_ROWS = 500
REPEATS = 3


def measure() -> pd.DataFrame:
    rows = []
    with scratch() as folder:
        for name, path, n_rows in _write_cases(folder):
            cost = python("-m", "benchmarks.ingest_scaling", path)
            rows.append((name, n_rows, float(cost.output), cost.gigabytes))
    return with_ratios(pd.DataFrame(rows, columns=["case", "rows", "seconds", "GB"]))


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


def main(path: Path) -> None:
    settings = InputSettings(), MarketSettings(symbol="AAA"), FilterSettings()
    print(min(timed(lambda: load_chain(path, *settings))[0] for _ in range(REPEATS)))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
