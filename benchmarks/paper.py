"""The front file by the paper followed literally, extrapolated from three epochs to 1,000."""

import pandas as pd

from benchmarks.harness import FRONT, chain, command, python, scratch, with_ratios

EPOCHS = 1000


def measure() -> pd.DataFrame:
    literal = python("-m", "benchmarks.literal")
    with scratch() as folder:
        ours = command("run", chain(FRONT), "--run-dir", folder)
    rows = [
        ("lovcli run", ours.seconds, ours.gigabytes),
        ("the literal paper", EPOCHS * float(literal.output), literal.gigabytes),
    ]
    return with_ratios(pd.DataFrame(rows, columns=["method", "seconds", "GB"]))
