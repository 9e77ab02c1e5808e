"""Whole processes on the CPU and on this machine's GPU, with one seed.

The last column is the largest difference between the two devices' prices, in standard errors.
"""

import sys
from pathlib import Path

import pandas as pd

from benchmarks.book import mixed_book
from benchmarks.harness import (
    AMZN_CLOSES,
    FRONT,
    TWENTY_EXPIRIES,
    chain,
    command,
    market_file,
    scratch,
)
from lovcli.engine.device import resolve_device


def measure() -> pd.DataFrame:
    if resolve_device("auto").type == "cpu":
        print("There is no GPU.", file=sys.stderr)
        return pd.DataFrame(columns=["job"])
    with scratch() as folder:
        mixed_book()[:40].to_csv(book := folder / "book.csv", index=False)
        price = "price", "--contracts", book
        with_vix = "run", chain("SPX_2023-02-15"), "--vix-options", chain("VIX_2023-02-15")
        pdv = "run", chain(FRONT), "--history", market_file(AMZN_CLOSES)
        with_greeks = *price, "--set", "pricing.greeks=true"
        many_paths = *price, "--set", "pricing.greeks=false", "--set", "pricing.paths=131072"
        # Each job's run directory, the file of prices that it writes, and its command. The order
        # matters: the book is priced on the model that the job before it fits in `pdv`.
        jobs = {
            "run, AMZN's 20 expiries": ("amzn", "prices.csv", ("run", chain(TWENTY_EXPIRIES))),
            "run, SPX and VIX": ("spx", "vix_prices.csv", with_vix),
            "run, front file with closes": ("pdv", "prices.csv", pdv),
            "40 exotics with Greeks": ("pdv", "book.csv", with_greeks),
            "their prices on 131,072 paths": ("pdv", "book.csv", many_paths),
        }
        rows = [
            {"job": name} | _compare_devices(folder / run, table, arguments)
            for name, (run, table, arguments) in jobs.items()
        ]
    return pd.DataFrame(rows)


def _compare_devices(folder: Path, table: str, arguments: tuple[object, ...]) -> dict[str, float]:
    seconds, prices = [], []
    for device in ("cpu", "auto"):
        run_dir = folder / device
        seconds.append(command(*arguments, "--run-dir", run_dir, "--device", device).seconds)
        print(f"{arguments[0]} on {device}: {seconds[-1]:.0f} s", file=sys.stderr)
        prices.append(pd.read_csv(run_dir / table).query("std_error > 0"))
    on_cpu, on_gpu = prices
    gaps = (on_gpu["lov_price"] - on_cpu["lov_price"]).abs() / on_cpu["std_error"]
    return {
        "CPU seconds": seconds[0],
        "GPU seconds": seconds[1],
        "ratio": seconds[1] / seconds[0],
        "difference": gaps.max(),
    }
