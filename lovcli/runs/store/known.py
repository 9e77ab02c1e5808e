"""What a run knows of today's market that a contract's terms may rest on."""

import numpy as np
import pandas as pd

from lovcli.market.vix import implied_futures
from lovcli.products.terms import Market
from lovcli.runs.store.fitted import read_local_vol
from lovcli.runs.store.reader import RunReader

CLOSES, VIX_QUOTES = "closes.parquet", "vix_quotes.parquet"


def known_market(run: RunReader, closes: pd.DataFrame | None = None) -> Market:
    """`closes` stand in for the run's own."""
    carry, futures = read_local_vol(run).carry, None
    if closes is None and run.has("history"):
        closes = run.read_parquet(CLOSES)
    if run.has("vix_options"):
        quotes = run.read_parquet(VIX_QUOTES)
        times, first = np.unique(quotes["t"], return_index=True)
        futures = times, implied_futures(quotes, carry.discount(quotes["t"].to_numpy()))[first]
    return Market(run.facts, carry.spot, closes, futures)
