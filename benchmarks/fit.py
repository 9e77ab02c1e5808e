"""Real chains with default settings. The last column is of the quotes that score.py counts, which
it chooses from the chain alone, so that a rejected quote scores as a miss.
"""

import ast
import json

import pandas as pd

from benchmarks.harness import chain, command, python, scratch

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
)


def measure() -> pd.DataFrame:
    return pd.DataFrame(map(_row, CHAINS))


def _row(name: str) -> dict[str, object]:
    dividends = chain(f"{name.partition('_')[0]}_dividends")
    flags = ("--dividends", dividends) if dividends.exists() else ()
    with scratch() as folder:
        cost = command("run", chain(name), "--run-dir", folder, "--json", *flags)
        summary = json.loads(cost.output)
        style = ("--european",) if summary["ingest"]["exercise"] == "european" else ()
        score = python(
            chain(name).parents[1] / "score.py", chain(name), folder / "prices.csv", *style
        )
    price = summary["price"]
    return {
        "chain": name,
        "seconds": cost.seconds,
        "read": summary["ingest"]["read"],
        "kept": price["quotes"],
        "worst error, cents": 100 * price["max_std_error"],
        "% inside, local vol": f"{100 * price['lv_inside']:.2f}",
        "% inside, LOV": f"{100 * price['inside']:.2f}",
        "% inside, scored": f"{100 * ast.literal_eval(score.output)['all']:.2f}",
    }
