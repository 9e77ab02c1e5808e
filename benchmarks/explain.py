"""How much of a mixed book's change in value its Greeks explain: AMZN, 2026-08-19 to 08-21.

The spot's part is from the sticky-strike delta and gamma. The vols' is from the vega by expiry,
times each expiry's change of implied vol at the first day's spot.
"""

import numpy as np
import pandas as pd

import lovcli
from benchmarks.harness import AMZN_CLOSES, chain, command, market_file, scratch

BEFORE, AFTER, NIGHTS = "2026-08-19", "2026-08-21", 2
NEAR, FAR = "2026-11-20", "2027-02-19"


def mixed_book(spot: float) -> pd.DataFrame:
    def at(share: float) -> float:
        return round(share * spot)

    call, put = ({"type": kind, "strike": at(1.0)} for kind in ("call", "put"))
    monthly = {"monitoring": "monthly", "expiry": FAR, "quantity": 20_000}
    rows = [
        call | {"quantity": 300},
        put | {"strike": at(0.9), "expiry": FAR, "quantity": -500},
        put | {"strike": at(1.05), "quantity": 200},
        call | {"product": "up_and_out", "barrier": at(1.25), "quantity": 1000},
        put | {"product": "down_and_in", "barrier": at(0.8), "expiry": FAR, "quantity": -300},
        call | {"product": "asian", "monitoring": "daily", "quantity": -400},
        {"product": "lookback", "type": "put", "monitoring": "daily", "quantity": 100},
        call | {"product": "digital", "quantity": 5000},
        monthly | {"product": "autocallable", "coupon": 0.01, "barrier": at(0.75)},
        monthly | {"product": "cliquet", "local_cap": 0.03, "global_floor": 0},
    ]
    book = pd.DataFrame([{"product": "vanilla", "expiry": NEAR} | row for row in rows])
    has_a_past = ~book["product"].isin(["vanilla", "digital"])
    return book.assign(start_date=np.where(has_a_past, BEFORE, None))


def measure() -> pd.DataFrame:
    history = market_file(AMZN_CLOSES)
    with scratch() as folder:
        before, after = (lovcli.run(chain(f"AMZN_{day}"), folder / day) for day in (BEFORE, AFTER))
        carry = pd.DataFrame([run.summary["localvol"] for run in (before, after)])
        contracts, out, risk = (folder / f"{name}.csv" for name in ("in", "out", "risk"))
        mixed_book(carry["spot"][0]).to_csv(contracts, index=False)
        flags = ("--contracts", contracts, "--out", out, "--risk", risk)
        command("price", "--run-dir", folder / BEFORE, *flags)
        then, now = pd.read_csv(out), after.price(contracts, history=history)
        vols = [_vols_at(carry["spot"][0], run.prices) for run in (before, after)]
        vegas = pd.read_csv(risk).pivot(index="row", columns="expiry", values="market_vega")
    move, points = carry["spot"].diff()[1], 100 * (vols[1] - vols[0]).reindex(vegas.columns)
    parts = pd.DataFrame(
        {
            "change": now["lov_price"].to_numpy() - then["lov_price"],
            "spot": then["sticky_strike_delta"] * move + then["gamma"] * move**2 / 2,
            "vols": vegas.to_numpy() @ points.fillna(0).to_numpy(),
            "time": NIGHTS * then["overnight_theta"],
            "rate": then["rho"] * 1e4 * carry["rate"].diff()[1],
        }
    ).mul(then["quantity"], axis=0)
    parts["unexplained"] = parts["change"] - parts.iloc[:, 1:].sum(axis=1)
    table = parts.set_axis(then["product"])
    table.loc["the book"], table.loc["the sum of sizes"] = parts.sum(), parts.abs().sum()
    return table.round().astype(int).reset_index()


def _vols_at(strike: float, prices: pd.DataFrame) -> pd.Series:
    calls = prices[prices["type"] == "call"].dropna(subset="lv_vol").groupby("expiry")
    return pd.Series({day: np.interp(strike, q["strike"], q["lv_vol"]) for day, q in calls})
