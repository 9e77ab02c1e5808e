"""SPX with the same day's VIX options. Errors are in vol points, and VIX's are score_vix.py's."""

import ast
import json

import pandas as pd

from benchmarks.harness import chain, command, market_file, python, scratch
from benchmarks.raw_payoffs import raw_payoff_errors

DAYS = ("2023-02-15", "2026-08-21")


def measure() -> pd.DataFrame:
    return pd.DataFrame(map(_row, DAYS))


def _row(day: str) -> dict[str, object]:
    vix = chain(f"VIX_{day}")
    with scratch() as folder:
        cost = command(
            "run",
            chain(f"SPX_{day}"),
            "--vix-options",
            vix,
            "--run-dir",
            folder,
            "--json",
        )
        scorer, summary = market_file("score_vix.py"), json.loads(cost.output)
        model, local = (
            ast.literal_eval(python(scorer, vix, folder / "vix_prices.csv", column).output)
            for column in ("lov_price", "lv_price")
        )
        # The later day's 55 expiries would pass the limit on paths times steps.
        raw = (
            None if day == DAYS[1] else raw_payoff_errors(folder, n_batches=6).abs().max(axis=None)
        )
    return {
        "day": day,
        "seconds": cost.seconds,
        "GB": cost.gigabytes,
        "% SPX inside": f"{100 * summary['price']['inside']:.2f}",
        "VIX error": model["rms"],
        "local vol's": local["rms"],
        "% VIX inside": 100 * model["inside"],
        "% largest basis": 100 * summary["price"]["vix_options"]["largest_basis"],
        "skew-stickiness": summary["simulate"]["dynamics"][1]["skew_stickiness"],
        "worst raw SPX error": raw,
    }
