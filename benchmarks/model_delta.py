"""How well `model_delta` hedges SPX's options, under PDV fitted each day to closes and to 1.3.

SPX is cut to the monthly expiries of the next year. Gains are over Black's delta.
"""

import pandas as pd

from benchmarks.backtest import MONTHLY, SPX_2019, SPX_2026, backtest_row
from benchmarks.harness import market_file, scratch
from benchmarks.notes import SPX_CLOSES


def measure() -> pd.DataFrame:
    flags = *MONTHLY, "--history", market_file(SPX_CLOSES), "--model-delta"
    with scratch() as folder:
        return pd.DataFrame(backtest_row(x, folder / x, *flags) for x in (SPX_2019, SPX_2026))
