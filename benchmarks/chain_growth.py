"""Ten times the quotes or the expiries of a synthetic American chain the size of the front file.

`fit` is the surface's alone, within one process. The other columns are of a whole `run`.
"""

import datetime as dt

import numpy as np
import pandas as pd

from benchmarks.harness import command, scratch, timed
from lovcli.localvol.fit.stages import fit_chain
from lovcli.localvol.pde.prices import pde_prices
from lovcli.localvol.settings import LocalVolSettings
from tests.support import QUOTE_DATE, facts, option_grid, quotes_around, skewed

CASES = {"usual": (6, 45), "10 × quotes": (6, 450), "10 × expiries": (60, 45)}


def measure() -> pd.DataFrame:
    table = pd.DataFrame([_row(name, *size) for name, size in CASES.items()])
    return table.assign(**{f"{of} ratio": table[of] / table[of][0] for of in ("fit", "run", "GB")})


def _row(name: str, n_expiries: int, n_strikes: int) -> dict[str, object]:
    days = np.linspace(0, 180, n_expiries + 1)[1:].round()
    options = option_grid(days / 365, np.linspace(75, 125, n_strikes).round(2))
    quotes = quotes_around(options, pde_prices(skewed(), options).price, 0.03)
    fit, _ = timed(lambda: fit_chain(facts(), quotes, LocalVolSettings(), imply_carry=True))
    chain = {
        "expiry": [QUOTE_DATE + dt.timedelta(round(365 * t)) for t in quotes.options.t],
        "type": np.where(quotes.options.sign > 0, "call", "put"),
        "strike": quotes.options.strike,
        "bid": quotes.bid,
        "ask": quotes.ask,
    }
    with scratch() as folder:
        pd.DataFrame(chain).to_csv(folder / "chain.csv", index=False)
        market = ("--symbol", "SYNTHETIC", "--date", QUOTE_DATE, "--spot", 100)
        cost = command("run", folder / "chain.csv", "--run-dir", folder / "run", *market)
    return {
        "case": name,
        "quotes": len(quotes),
        "fit": fit,
        "run": cost.seconds,
        "GB": cost.gigabytes,
    }
