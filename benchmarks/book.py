"""Books on the front file, as whole processes. A unit is the time of `import torch`.

The mixed book has 40 exotics of ten kinds and 40 American puts. `pdv` is fitted to AMZN's closes.
"""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import AMZN_CLOSES, FRONT, chain, command, market_file, scratch, unit

EXPIRIES = ("2026-09-18", "2026-10-16", "2026-11-20", "2026-12-18", "2027-01-15", "2027-02-19")
CALL, PUT = ({"type": kind, "strike": "100%"} for kind in ("call", "put"))


def mixed_book() -> pd.DataFrame:
    def kinds(gap: int) -> list[dict[str, object]]:
        up, down, monthly = f"{100 + gap}%", f"{100 - gap}%", {"monitoring": "monthly"}
        return [
            CALL | {"product": "up_and_out", "barrier": up},
            PUT | {"product": "down_and_in", "barrier": down, "monitoring": "daily"},
            CALL | {"product": "double_knock_out", "lower": down, "upper": up},
            {"product": "one_touch", "barrier": up},
            {"product": "digital", "type": "call", "strike": up},
            CALL | {"product": "asian", "monitoring": "weekly"},
            PUT | {"product": "lookback"},
            {"product": "variance_swap", "strike": 0.3, "monitoring": "daily"},
            monthly | {"product": "cliquet", "local_cap": gap / 400, "global_floor": 0},
            monthly | {"product": "autocallable", "coupon": 0.01, "barrier": down},
        ]

    rows = itertools.chain.from_iterable(map(kinds, range(11, 31)))
    return pd.DataFrame(rows).assign(expiry=np.random.default_rng(0).choice(EXPIRIES, 200))


def measure() -> pd.DataFrame:
    history = market_file(AMZN_CLOSES)
    return pd.DataFrame([*_rows("lov"), *_rows("pdv", "--history", history)])


def _rows(model: str, *flags: object) -> list[dict[str, object]]:
    strikes = [f"{share}%" for share in range(80, 120)]
    puts = pd.DataFrame({"type": "put", "strike": strikes, "expiry": np.resize(EXPIRIES, 40)})
    with scratch() as folder:
        run_dir, mixed = folder / "run", folder / "mixed.csv"
        pd.concat([mixed_book()[:40], puts]).to_csv(mixed, index=False)
        command("run", chain(FRONT), "--run-dir", run_dir, *flags)
        tables = "--risk", folder / "risk.csv", "--ladder", folder / "ladder.csv"
        jobs = {
            "mixed book, prices alone": (mixed, "--set", "pricing.greeks=false"),
            "with Greeks": (mixed, "--set", "pricing.greeks=true"),
            "and `--risk --ladder`": (mixed, "--set", "pricing.greeks=true", *tables),
        }
        return [{"model": model, "job": name} | _price(run_dir, *job) for name, job in jobs.items()]


def _price(run_dir: Path, *arguments: object) -> dict[str, object]:
    cost = command("price", "--run-dir", run_dir, "--contracts", *arguments)
    book = pd.read_csv(run_dir / "book.csv")
    spot = pd.read_parquet(run_dir / "curve.parquet")["forward"][0]
    notional = np.where(book["type"].notna() & (book["product"] != "digital"), spot, 1.0)
    aim = np.maximum(0.0025 * book["lov_price"].abs(), 1e-4 * notional)
    return {
        "seconds": cost.seconds,
        "units": cost.seconds / unit(),
        "GB": cost.gigabytes,
        "price errors over the aim": int((book["std_error"] > aim).sum()),
    }
