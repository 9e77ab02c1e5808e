"""A three-year worst-of note with Greeks, by its number of names: whole processes under `pdv`.

The names are copies of AMZN's front file, with dynamics from its closes and no sensitivity, at a
correlation of 0.5. Then, on the real chains of three stocks, the largest miss of a vanilla that is
priced from their joint paths, with a correlation skew of 0.7.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import lovcli
from benchmarks.harness import AMZN_CLOSES, FRONT, chain, command, market_file, scratch, with_ratios

NOTE = {"product": "autocallable", "expiry": "2029-08-21", "monitoring": "quarterly"}
NOTE |= {"coupon": "2.5%", "coupon_barrier": "70%", "barrier": "60%", "notional": "1000000"}
CALLABLE = NOTE | {"expiry": "2031-08-21", "monitoring": "monthly", "coupon": "1.6%"}
CALLABLE |= {"call_type": "issuer", "first_call_date": "2027-08-23"}
PDV = {"model": {"kind": "pdv", "sensitivity": {"kind": "zero"}}}
COUNTS, STOCKS = (1, 3, 6), ("AMZN", "NFLX", "PLTR")


def measure() -> pd.DataFrame:
    return pd.concat([_costs(), _vanillas()], ignore_index=True)


def worst_of(folder: Path, count: int, note: dict[str, str] = NOTE) -> list[object]:
    """Fit so many names, and return the command that prices the note on them."""
    names, book = (
        [f"COPY{letter}" for letter in "ABCDEFGHIJ"[:count]],
        folder / f"worst_of_{note['expiry']}.csv",
    )
    for name in (name for name in names if not (folder / name).exists()):
        quotes = pd.read_csv(chain(FRONT)).assign(symbol=name)
        lovcli.fit(quotes, PDV, history=market_file(AMZN_CLOSES)).save(folder / name)
    basket = {"underlying": ";".join(names), "basket": "worst" if count > 1 else None}
    pd.DataFrame([note | basket]).to_csv(book, index=False)
    runs = [word for name in names for word in ("--run-dir", folder / name)]
    return ["price", *runs, "--contracts", book, "--correlation", 0.5]


def _costs() -> pd.DataFrame:
    rows = []
    with scratch() as folder:
        for count in COUNTS:
            cost = command(*worst_of(folder, count))
            rows.append({"case": f"{count} names", "seconds": cost.seconds, "GB": cost.gigabytes})
    return with_ratios(pd.DataFrame(rows))


def _vanillas() -> pd.DataFrame:
    settings = PDV | {"filters": {"monthly_only": True, "max_days": 400}}
    models = [lovcli.fit(chain(f"{name}_2026-08-21"), settings) for name in STOCKS]
    rows = [
        {"underlying": name, "type": kind, "strike": strike, "expiry": expiry}
        for name in STOCKS
        for kind, strike in (("put", "80%"), ("put", "100%"), ("call", "120%"))
        for expiry in ("2026-11-20", "2027-06-17")
    ]
    alone = pd.DataFrame(rows).assign(exercise="european", notional=1)
    weights = [";".join(str(int(name == own)) for name in STOCKS) for own in alone["underlying"]]
    joint = alone.assign(underlying=";".join(STOCKS), weights=weights)
    universe = lovcli.Universe(models, 0.5)
    prices_alone = {"pricing": {"greeks": False, "correlation_skew": 0.7}}
    own, found = (universe.price(each, settings=prices_alone) for each in (alone, joint))
    miss = (found["value"] - own["value"]).abs()
    figures = {"% of the price": 100 * miss / own["value"], "bp of the spot": 1e4 * miss}
    figures["standard errors"] = miss / found["std_error"]
    return pd.DataFrame([{"case": "vanillas"} | {k: np.max(v) for k, v in figures.items()}])
