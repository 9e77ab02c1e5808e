"""Each Greek's spread over eighty seeds, as a multiple of its stated error, on the front file.

The model is `pdv` from AMZN's closes, under which every Greek has a simulated part but the dividend
risk, which is zero on AMZN. Eighty seeds measure one ratio to about 8%.
"""

import pandas as pd

from benchmarks.harness import AMZN_CLOSES, FRONT, chain, command, market_file, scratch
from lovcli.risk.exposure import GREEKS

SEEDS = 80
BOOK = pd.DataFrame(
    [
        {"product": "down_and_in", "type": "put", "strike": "100%", "barrier": "85%"},
        {"product": "autocallable", "monitoring": "monthly", "coupon": 0.01, "barrier": "85%"},
        {"product": "vanilla", "type": "put", "strike": "105%"},
    ]
).assign(expiry="2026-11-20")


def measure() -> pd.DataFrame:
    history, tables = market_file(AMZN_CLOSES), []
    with scratch() as folder:
        run_dir, contracts = folder / "run", folder / "contracts.csv"
        BOOK.to_csv(contracts, index=False)
        command("run", chain(FRONT), "--run-dir", run_dir, "--history", history)
        for seed in range(SEEDS):
            flags = ("--contracts", contracts, "--out", folder / "out.csv", "--seed", seed)
            command("price", "--run-dir", run_dir, *flags)
            tables.append(pd.read_csv(folder / "out.csv", index_col="product"))
    seeds, rows = pd.concat(tables), []
    for greek in GREEKS:
        found = seeds[greek].groupby("product", sort=False)
        error = (seeds[f"{greek}_std_error"] ** 2).groupby("product", sort=False).mean() ** 0.5
        share = (error / found.mean().abs())["down_and_in"]
        rows.append({"Greek": greek, **found.std() / error, "barrier's error, %": 100 * share})
    return pd.DataFrame(rows)
