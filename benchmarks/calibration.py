"""Seconds of `calibrate` and `price` for each source of dynamics alone, on the synthetic index."""

import pandas as pd

from benchmarks.harness import command, scratch, step_seconds
from tests.support import ROOT

SAMPLES = ROOT / "sample_data"
SOURCES = {
    "--history": "index_closes.csv",
    "--vix-options": "index_vix.csv",
    "--quotes": "index_quotes.csv",
}


def measure() -> pd.DataFrame:
    rows = []
    for flag, file in SOURCES.items():
        with scratch() as folder:
            command("run", SAMPLES / "index_chain.csv", "--run-dir", folder, flag, SAMPLES / file)
            seconds = step_seconds(folder)
        rows.append((f"`{flag}`", seconds["calibrate"], seconds["price"]))
    return pd.DataFrame(rows, columns=["source", "calibrate", "price"])
