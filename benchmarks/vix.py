"""SPX with the same day's VIX options. Errors are in vol points, and VIX's are score_vix.py's."""

import ast
import json
from pathlib import Path

import pandas as pd

from benchmarks.harness import chain, command, market_file, python, scratch
from benchmarks.raw_payoffs import raw_payoff_errors

_LAST_DAY = "2026-08-21"
_MONTHLY_DAYS = 200


def measure() -> pd.DataFrame:
    with scratch() as folder:
        pairs = {
            day: [market_file(f"pairs/{name}_{day}.csv") for name in ("SPX", "VIX")]
            for day in ("2019-12-20", "2025-08-18")
        }
        pairs |= {
            day: [chain(f"SPX_{day}"), chain(f"VIX_{day}")] for day in ("2023-02-15", _LAST_DAY)
        }
        pairs[f"{_LAST_DAY}, monthly"] = monthly_files(_LAST_DAY, folder)
        return pd.DataFrame(_row(day, *pairs[day]) for day in sorted(pairs))


def series(name: str) -> pd.DataFrame:
    table = pd.read_parquet(market_file(f"series/{name}_2026-07_08.parquet"))
    return table.astype({"quote_date": str, "expiry": str})


def monthly_files(day: str, folder: Path) -> list[Path]:
    """One day of the series: SPX's monthly expiries, and VIX's that are 30 days before them."""
    spx, vix = (table[table["quote_date"] == day] for table in map(series, ("SPX", "VIX")))
    spx = spx[spx["symbol"] == "SPX"]
    window_ends = pd.to_datetime(vix["expiry"]) + pd.Timedelta(days=30)
    last, paths = str(pd.Timestamp(day) + pd.Timedelta(days=_MONTHLY_DAYS)), []
    for name, table in (("spx", spx), ("vix", vix[window_ends.astype(str).isin(spx["expiry"])])):
        paths.append(folder / f"{name}_{day}.csv")
        table[table["expiry"] <= last].to_csv(paths[-1], index=False)
    return paths


def score(vix: Path, run_dir: Path, column: str = "lov_price") -> dict[str, float]:
    scorer = market_file("score_vix.py")
    return ast.literal_eval(python(scorer, vix, run_dir / "vix_prices.csv", column).output)


def _row(day: str, spx: Path, vix: Path) -> dict[str, object]:
    with scratch() as folder:
        cost = command("run", spx, "--vix-options", vix, "--run-dir", folder, "--json")
        unit, price = python("-c", "import torch").seconds, json.loads(cost.output)["price"]
        model, local = score(vix, folder), score(vix, folder, "lv_price")
        # The other days have too many expiries for the limit on paths times steps.
        raw = raw_payoff_errors(folder, n_batches=12) if day.startswith("2023") else None
    return {
        "day": day,
        "seconds": cost.seconds,
        "times import torch": cost.seconds / unit,
        "GB": cost.gigabytes,
        "% SPX inside": f"{100 * price['inside']:.2f}",
        "VIX error": model["rms"],
        "local vol's": local["rms"],
        "% VIX inside": 100 * model["inside"],
        "% of those fitted": 100 * price["vix_options"]["fitted_inside"],
        "% of all": 100 * price["vix_options"]["inside"],
        "% largest basis": 100 * price["vix_options"]["largest_basis"],
        "highest slope": max(row["future_slope"] for row in price["vix_options"]["futures"]),
        "worst raw SPX error": None if raw is None else raw.abs().max(axis=None),
    }
