"""SPX's monthly expiries with VIX options and closes: over 19 days, and over 5 seeds on the last.

Premiums are over local vol, for four months, in percent of the price. A future's slope is its
`model_delta` in points for 1% of SPX, beside the regression of its real moves on SPX's.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import linregress

from benchmarks.harness import command, markdown, market_file, scratch
from benchmarks.vix import monthly_files, score, series

EXOTICS = {
    "cliquet": {
        "product": "cliquet",
        "monitoring": "monthly",
        "local_cap": "2%",
        "global_floor": "0",
    },
    "up-and-out": {"product": "up_and_out", "type": "call", "strike": "100%", "barrier": "110%"},
    "forward start": {"product": "vanilla", "type": "call", "strike": "100%"},
}


def measure() -> pd.DataFrame:
    days = sorted(set(series("VIX")["quote_date"]))
    rows, futures = zip(*map(_one_run, days), strict=True)
    print(markdown(_slopes(pd.concat(futures))), "\n")
    seeds = [_one_run(days[-1], seed)[0] for seed in range(1, 5)]
    return pd.DataFrame([*rows, *seeds])


def _one_run(day: str, seed: int = 0) -> tuple[dict[str, object], pd.DataFrame]:
    with scratch() as folder:
        (spx, vix), run_dir = monthly_files(day, folder), folder / "run"
        sources = "--vix-options", vix, "--history", market_file("history/SPX_closes.csv")
        output = command(
            "run", spx, *sources, "--run-dir", run_dir, "--seed", seed, "--json"
        ).output
        spot, found = json.loads(output)["localvol"]["spot"], score(vix, run_dir)
        futures = pd.read_csv(run_dir / "vix_prices.csv").drop_duplicates("expiry")
        book = _priced(day, futures["expiry"], folder)
    exotics, slopes = book[: len(EXOTICS)], book["model_delta"][len(EXOTICS) :] * spot / 100
    row = {"day": day, "seed": seed, "% inside": 100 * found["inside"], "error": found["rms"]}
    for name, price, local in zip(EXOTICS, exotics["lov_price"], exotics["lv_price"], strict=True):
        row |= {name: f"{price:.5g}", f"{name} premium": 100 * (1 - local / price)}
    futures = futures[["expiry", "future"]].assign(spot=spot, slope=slopes.to_numpy())
    return row | {"highest slope": slopes.max()}, futures


def _priced(day: str, vix_expiries: pd.Series, folder: Path) -> pd.DataFrame:
    start, expiry = (
        (pd.Timestamp(day) + pd.DateOffset(months=n) + pd.offsets.BDay(0)).date() for n in (2, 4)
    )
    exotics = pd.DataFrame(EXOTICS.values()).assign(expiry=expiry, start_date=[None, None, start])
    book = pd.concat([exotics, vix_expiries.to_frame().assign(product="vix_future")])
    book.to_csv(path := folder / "book.csv", index=False)
    command("price", "--run-dir", folder / "run", "--contracts", path, "--out", folder / "out.csv")
    return pd.read_csv(folder / "out.csv")


def _slopes(futures: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for expiry, days in futures.groupby("expiry"):
        if len(days) > 10:
            real = linregress(100 * np.diff(np.log(days["spot"])), np.diff(days["future"]))
            model = {"model's mean": days["slope"].mean(), "highest": days["slope"].max()}
            rows.append({"future": expiry, "real": real.slope, "±": real.stderr} | model)
    return pd.DataFrame(rows)
