"""The centred and the uncentred model on AAPL with its dividends, from the same surface."""

import json

import pandas as pd

from benchmarks.harness import chain, command, scratch


def measure() -> pd.DataFrame:
    return pd.DataFrame(map(_row, ("lov", "uncentred")))


def _row(kind: str) -> dict[str, object]:
    flags = ("--dividends", chain("AAPL_dividends"), "--set", f"model.kind={kind}", "--json")
    with scratch() as folder:
        cost = command("run", chain("AAPL_2025-10-06"), "--run-dir", folder, *flags)
        errors = pd.read_csv(folder / "prices.csv")["error_half_spreads"]
    simulate, price = (json.loads(cost.output)[step] for step in ("simulate", "price"))
    return {
        "model": kind,
        "seconds": cost.seconds,
        "% inside": f"{100 * price['inside']:.2f}",
        "median error, half-spreads": errors.abs().median(),
        "largest shift, cents": 100 * price["max_shift"],
        "European shift, cents": 100
        * simulate.get("european_leak", simulate.get("european_shift")),
        "worst error, cents": 100 * price["max_std_error"],
    }
