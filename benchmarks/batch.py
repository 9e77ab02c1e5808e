"""`lovcli batch` on four chains of 16 to 22 expiries, with local workers, start-up included."""

import pandas as pd

from benchmarks.harness import chain, command, scratch

CHAINS = ("AMZN_2026-08-21", "AMZN_2026-08-19", "PLTR_2026-08-21", "AMD_2023-08-18")


def measure() -> pd.DataFrame:
    rows = []
    for workers in (1, 2):
        with scratch() as folder:
            cost = command("batch", *map(chain, CHAINS), "--run-dir", folder, "--workers", workers)
        rows.append((workers, cost.seconds, 60 * len(CHAINS) / cost.seconds))
    return pd.DataFrame(rows, columns=["workers", "seconds", "chains a minute"])
