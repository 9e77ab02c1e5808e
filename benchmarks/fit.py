"""Real chains with default settings. The last column is of the quotes that score.py counts, which
it chooses from a plain chain alone, so that a rejected quote scores as a miss.
"""

import ast
import json
from pathlib import Path

import pandas as pd

from benchmarks.harness import chain, command, market_file, python, scratch

CHAINS = (
    "AMZN_2026-08-21_front",
    "AMZN_2026-08-21",
    "AMZN_2026-08-19",
    "AMZN_2026-07-16",
    "PLTR_2026-08-21",
    "AMD_2023-08-18",
    "NFLX_2026-08-21",
    "AAPL_2025-10-06",
    "SPXW_2019-06-26",
    "SPX_2023-02-15",
)
VENDOR_FILES = (
    "chains/SPX_2026-08-21.csv.gz",
    "public_files/cboe_spx_20200320.dat",
    "more_files/alpaca_unh_pre_earnings.csv",
    "more_files/nse_api.json",
)


def measure() -> pd.DataFrame:
    rows = [_row(chain(name), scored=True) for name in CHAINS]
    return pd.DataFrame(rows + [_row(market_file(name), scored=False) for name in VENDOR_FILES])


def _row(path: Path, scored: bool) -> dict[str, object]:
    dividends = chain(f"{path.name.partition('_')[0]}_dividends")
    flags = ("--dividends", dividends) if dividends.exists() else ()
    with scratch() as folder:
        cost = command("run", path, "--run-dir", folder, "--json", *flags)
        summary = json.loads(cost.output)
        price, surface = summary["price"], summary["localvol"]
        row = {
            "chain": path.name,
            "seconds": cost.seconds,
            "read": summary["ingest"]["read"],
            "kept": price["quotes"],
            "contradictory": surface["contradictory"],
            "worst error, cents": 100 * price["max_std_error"],
            "% inside, local vol": f"{100 * price['lv_inside']:.2f}",
            "% of the consistent": f"{100 * surface['inside_of_consistent']:.2f}",
            "% inside, LOV": f"{100 * price['inside']:.2f}",
        }
        if scored:
            style = ("--european",) if summary["ingest"]["exercise"] == "european" else ()
            score = python(market_file("score.py"), path, folder / "prices.csv", *style)
            row["% inside, scored"] = f"{100 * ast.literal_eval(score.output)['all']:.2f}"
    return row
