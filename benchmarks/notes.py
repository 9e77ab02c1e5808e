"""A three-year note on SPX with its Greeks, in a running process, beside DAL with its adjoint.

Times are CPU seconds, the median of five. DAL is timed if it is installed: `pip install
dal-python`. It gets the same dates and local vol, on 30 spots by 36 times, with the mean rate and
yield, weekly steps and 65,536 Sobol paths. Under PDV the spread is over 40 seeds, in stated errors.
"""

import statistics
import time
from collections.abc import Callable
from importlib.util import find_spec

import numpy as np
import pandas as pd

import lovcli
from benchmarks.harness import market_file
from lovcli.localvol.model import LocalVol
from lovcli.market.calendar import Exchange
from lovcli.readers.books.schedule import monitored_dates
from lovcli.runs.store.reader import read_fit

DAY, NOTE, SPX_CLOSES = "2026-08-14", "cases/marks/note_3y.csv", "history/SPX_closes.csv"
MONTHLIES, SEEDS = {"filters": {"monthly_only": True}}, 40
_FIGURES = {"lov_price": "std_error"} | {
    x: f"{x}_std_error" for x in ("hedge_delta", "market_vega")
}


def spx_chain() -> pd.DataFrame:
    days = pd.read_parquet(market_file("series/SPX_2026-07_08.parquet"))
    return days[days["quote_date"].astype(str) == DAY]


def measure() -> pd.DataFrame:
    chain, note = spx_chain(), market_file(NOTE)
    local = lovcli.fit(chain, MONTHLIES)
    pdv = lovcli.fit(chain, MONTHLIES, history=market_file(SPX_CLOSES))
    jobs = {
        "lovcli, local vol": lambda: local.price(note)["lov_price"].iloc[0],
        "lovcli, PDV": lambda: pdv.price(note)["lov_price"].iloc[0],
    }
    if find_spec("dal"):
        surface = read_fit(local._run).local.model
        jobs["DAL, a finer table and no Greeks"] = _dal(surface, 300, 156, with_adjoint=False)
        jobs["DAL, local vol"] = _dal(surface, 30, 36, with_adjoint=True)
    table = pd.DataFrame([{"pricer": name} | _cost(job) for name, job in jobs.items()])
    table["ratio to the last"] = table["CPU seconds"] / table["CPU seconds"].iloc[-1]

    seeds = pd.concat([pdv.price(note, settings={"pricing": {"seed": n}}) for n in range(SEEDS)])
    for figure, column in _FIGURES.items():
        error = (seeds[column] ** 2).mean() ** 0.5
        table.loc[1, f"{figure}: error, %"] = 100 * error / abs(seeds[figure].mean())
        table.loc[1, f"{figure}: spread"] = seeds[figure].std() / error
    return table


def _cost(job: Callable[[], float]) -> dict[str, object]:
    seconds = []
    for _ in range(5):
        start, price = time.process_time(), job()
        seconds.append(time.process_time() - start)
    return {"price": f"{price:.4f}", "CPU seconds": statistics.median(seconds)}


def _dal(
    local_vol: LocalVol, n_spots: int, n_times: int, with_adjoint: bool
) -> Callable[[], float]:
    """On a spot and a notional of 100. Its conditions are smoothed over a point."""
    import dal

    today, expiry = (pd.Timestamp(day).date() for day in (DAY, "2029-08-14"))
    dal.EvaluationDate_Set(dal.Date_(today.year, today.month, today.day))
    carry, spots, ends = (
        local_vol.carry,
        np.geomspace(25, 200, n_spots),
        np.linspace(0, 3, n_times + 1),
    )
    vols = local_vol.surface.variance(ends[:-1], ends[1:], spots * carry.spot / 100).T ** 0.5
    times = ((ends[:-1] + ends[1:]) / 2).tolist()
    surface = dal.LocalVolSurfaceData_New(
        "lv", spots.tolist(), times, dal.DoubleMatrix_(vols.tolist())
    )
    [rate], [dividend_yield] = carry.mean_rate(ends[-1:]), carry.mean_yield(ends[-1:])
    flat = dal.BSModelData_New(100.0, 0.2, rate, dividend_yield)
    model = dal.BSLocalVolModelData_New("m", "EQ[A]", "USD", "W", flat, surface, 1 / 52)

    spot = "FIX(EQ[A])"
    coupon = f"if {spot} >= 75:1 then v pays alive * 2.1 end "
    call = f"if {spot} >= 100:1 then v pays alive * 100 alive = 0 end"
    last = f"if {spot} >= 75:1 then v pays alive * 100 else v pays alive * {spot} end"
    days = monitored_dates("quarterly", today, expiry, Exchange())
    dates = [dal.Cell_(dal.Date_(day.year, day.month, day.day)) for day in days]
    events = ["alive = 1 " + coupon, *[coupon + call] * (len(days) - 2), coupon + last]
    product = dal.Product_New(dates, events)
    return lambda: (
        dal.MonteCarlo_Value(product, model, 2**16, "sobol", True, with_adjoint, 0.01, True)["PV"]
        / 100
    )
