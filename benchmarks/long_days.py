"""Twenty stocks over 51 days, with Treasuries as the rates: the daily move of the 3-year market.

Their chains end within 88 days, and are fitted cold, with no dividends, earnings or closes given.
The forward is over the spot, and its move in percent. The vol is at the money, in points.
"""

import numpy as np
import pandas as pd

from benchmarks.fitted import fitted
from benchmarks.harness import market_file
from lovcli.localvol.long_end import extend
from lovcli.localvol.pde.prices import black_vols
from lovcli.market.settings import FilterSettings, InputSettings, MarketSettings
from lovcli.readers.rates import read_rates

STOCKS, TREASURIES = "series/stocks20_2026-06_08.parquet", "rates/treasury_2026.csv"
YEARS = np.array([3.0])


def measure() -> pd.DataFrame:
    moves = levels().groupby(["model", "symbol"]).diff().dropna()
    rows = []
    for model, of_model in moves.groupby("model"):
        for name, move in of_model.items():
            _, symbol, date = worst = move.abs().idxmax()
            rows.append(
                {
                    "long end": model,
                    "of": name,
                    "root mean square": np.sqrt((move**2).mean()),
                    "the worst stock's": np.sqrt((move**2).groupby("symbol").mean().max()),
                    "worst day": f"{move[worst]:+.2f}, {symbol} on {date}",
                }
            )
    return pd.DataFrame(rows)


def levels() -> pd.DataFrame:
    path, rows = market_file(STOCKS), []
    days = pd.read_parquet(path, columns=["symbol", "quote_date"]).drop_duplicates()
    for symbol, date in sorted(days.itertuples(index=False)):
        day = pd.Timestamp(date).date()
        rates = read_rates(market_file(TREASURIES), InputSettings(), day)
        one = fitted(path, MarketSettings(symbol=symbol, date=day, rates=rates), FilterSettings())
        models = {
            "extended": extend(one.model, one.facts, one.quotes).model,
            "carried on": one.model,
        }
        for name, model in models.items():
            forward = model.carry.forward(YEARS)
            figures = np.log(forward[0] / model.carry.spot), black_vols(model, YEARS, forward)[0]
            rows.append((name, symbol, day, *(100 * np.array(figures))))
    table = pd.DataFrame(rows, columns=["model", "symbol", "date", "forward", "vol"])
    return table.set_index(["model", "symbol", "date"])
