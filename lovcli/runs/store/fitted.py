"""A run's quotes and local-volatility model, as the numerical packages take them."""

import numpy as np

from lovcli.arrays import Flags, Floats
from lovcli.localvol.model import LocalVol
from lovcli.localvol.vanillas import PdePrices, Quotes
from lovcli.runs.store.reader import RunReader

LOCAL_VOL = "localvol.json"
MODEL_LOCAL_VOL = "model_localvol.json"
EUROPEAN_QUOTES = "european_quotes.csv"


def read_quotes(run: RunReader) -> Quotes:
    """Runs that recorded no style by row have the chain's throughout."""
    styles = np.asarray(run.quotes.get("exercise", run.facts.exercise))
    return Quotes.from_frame(run.quotes, american=styles == "american")


def read_local_vol(run: RunReader) -> LocalVol:
    return LocalVol.from_dict(run.read_json(LOCAL_VOL))


def read_local_prices(run: RunReader) -> PdePrices:
    """The local-vol prices of the run's quotes."""
    table = run.read_csv(EUROPEAN_QUOTES)
    return PdePrices(table["lv_price"].to_numpy(), table["lv_european"].to_numpy())


def read_contradictory(run: RunReader) -> Flags:
    """Which quotes offer an arbitrage with others. Runs that did not record it name none."""
    table = run.read_csv(EUROPEAN_QUOTES)
    return np.full(len(table), table.get("contradictory", False), bool)


def inside_shares(quotes: Quotes, prices: Floats) -> dict[str, float | None]:
    """The shares of all quotes, of calls and of puts that are priced inside bid and ask."""
    inside, calls = quotes.inside(prices), quotes.options.sign > 0
    groups = {"inside": inside, "inside_calls": inside[calls], "inside_puts": inside[~calls]}
    return {name: float(group.mean()) if len(group) else None for name, group in groups.items()}
