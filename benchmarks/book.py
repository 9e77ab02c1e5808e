"""A mixed book of 200 exotics with Greeks, on the front file's expiries: whole processes."""

import itertools

import numpy as np
import pandas as pd

from benchmarks.harness import AMZN_CLOSES, FRONT, chain, command, market_file, scratch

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
    return pd.DataFrame([_row("lov"), _row("pdv", "--history", history)])


def _row(model: str, *flags: object) -> dict[str, object]:
    with scratch() as folder:
        run_dir, contracts = folder / "run", folder / "contracts.csv"
        mixed_book().to_csv(contracts, index=False)
        command("run", chain(FRONT), "--run-dir", run_dir, *flags)
        cost = command("price", "--run-dir", run_dir, "--contracts", contracts)
        book, spot = (
            pd.read_csv(run_dir / "book.csv"),
            pd.read_parquet(run_dir / "curve.parquet")["forward"][0],
        )
    notional = np.where(book["type"].notna() & (book["product"] != "digital"), spot, 1.0)
    excess = book["std_error"] / np.maximum(0.0025 * book["lov_price"].abs(), 1e-4 * notional)
    return {
        "model": model,
        "seconds": cost.seconds,
        "GB": cost.gigabytes,
        "errors over the aim": int((excess > 1).sum()),
        "worst, times the aim": excess.max(),
    }
