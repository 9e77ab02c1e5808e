"""The skew stickiness that `model_delta` implies on days of SPX, and what `--bounds` then costs.

Each model is fitted to the monthly expiries. PDV has SPX's closes, and LOV the same target of 1.3.
The bounds are those of a three-year note with its Greeks, as a whole process, in times the import
of torch. Beside them is the range of its price over five seeds of the fit.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

import lovcli
from benchmarks.harness import chain, command, markdown, market_file, scratch, unit
from benchmarks.notes import DAY, MONTHLIES, NOTE, SPX_CLOSES, spx_chain
from benchmarks.vix import series

MONTHS = (1, 3, 6, 12)


def implied_by_model_delta(model: lovcli.Model, months: Sequence[int]) -> np.ndarray:
    """From the book's own Greeks: `hedge_delta` at a stickiness of 2 adds one unit to Black's."""
    today, curve = pd.Timestamp(model.summary["ingest"]["quote_date"]), model.table("curve")
    expiries = [today + pd.DateOffset(months=n) + pd.offsets.BDay(0) for n in months]
    years = [(expiry - today).days / 365 for expiry in expiries]
    calls = {"expiry": expiries, "strike": np.interp(years, curve["t"], curve["forward"])}
    book = pd.DataFrame(calls).assign(type="call")
    priced = model.price(book, settings={"pricing": {"skew_stickiness": 2}})
    black = priced["sticky_strike_delta"]
    return (1 + (priced["model_delta"] - black) / (priced["hedge_delta"] - black)).to_numpy()


def measure() -> pd.DataFrame:
    print(markdown(pd.DataFrame([_bounds(with_vix) for with_vix in (False, True)])), "\n")
    days = pd.read_parquet(market_file("series/SPX_2019H1.parquet")).astype({"quote_date": str})
    chains = {day: days[days["quote_date"] == day] for day in ("2019-01-07", "2019-04-29")}
    chains["2020-03-20"] = market_file("public_files/cboe_spx_20200320.dat")
    chains |= {"2023-02-15": chain("SPX_2023-02-15"), DAY: spx_chain()}
    closes, rows = market_file(SPX_CLOSES), []
    for day, quotes in chains.items():
        settings = {} if day.startswith("2023") else MONTHLIES
        models = {
            "local vol": lovcli.fit(quotes, settings),
            "PDV": lovcli.fit(quotes, settings, history=closes),
        }
        if day in ("2019-04-29", DAY):
            models["LOV"] = lovcli.fit(quotes, settings | {"model": {"skew_stickiness": 1.3}})
        implied = {name: implied_by_model_delta(model, MONTHS) for name, model in models.items()}
        rows.append(
            {"day": day} | {k: ", ".join(f"{x:.2f}" for x in v) for k, v in implied.items()}
        )
    return pd.DataFrame(rows)


def _bounds(with_vix: bool) -> dict[str, object]:
    vix, note = series("VIX").query("quote_date == @DAY") if with_vix else None, market_file(NOTE)
    sources = {"history": market_file(SPX_CLOSES), "vix_options": vix}
    models = [lovcli.fit(spx_chain(), MONTHLIES | {"seed": n}, **sources) for n in range(5)]
    prices = [100 * model.price(note)["lov_price"].iloc[0] for model in models]
    with scratch() as folder:
        models[0].save(folder / "run")
        flags = "--contracts", note, "--bounds", "--out", folder / "out.csv"
        seconds = command("price", "--run-dir", folder / "run", *flags).seconds
        low, high = 100 * pd.read_csv(folder / "out.csv").loc[0, ["low", "high"]]
    return {
        "VIX options": with_vix,
        "times torch": seconds / unit(),
        "bounds": f"{low:.2f} to {high:.2f}",
        "seeds": f"{min(prices):.2f} to {max(prices):.2f}",
    }
