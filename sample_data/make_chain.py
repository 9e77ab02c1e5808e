"""Make the synthetic sample chain: python sample_data/make_chain.py [FOLDER].

No number here is market data. The chain has the shape of the paper's (spot, rate, dates and size),
and its prices come from a skewed local vol with a tanh sensitivity planted in it.
"""

import datetime as dt
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.registry import build_model
from lovcli.engine.settings import ModelSettings, SensitivitySettings, SimulationSettings
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.prices import pde_prices
from lovcli.localvol.surface import Surface
from lovcli.localvol.vanillas import Vanillas
from lovcli.market.curves import Carry
from lovcli.pricing.pricer import Pricer
from lovcli.pricing.settings import PricingSettings

SPOT, RATE, QUOTE_DATE = 231.80, 0.037, dt.date(2025, 9, 15)
DAYS = np.array([4, 32, 67, 95, 123, 158])
# Of each interval. They rise evenly, since one that stood out would be read as an earnings move.
AT_THE_MONEY_VOLS = np.array([0.29, 0.30, 0.31, 0.32, 0.33, 0.34])
PLANTED = SensitivitySettings(kind="tanh", amplitude=-0.45, steepness=10.0)
PATHS, SEED, TICK = 131_072, 2025, 0.01


def true_local_vol() -> LocalVol:
    """Each slice rises to the left, dips just above the forward, and flattens in both wings."""
    u = np.linspace(-2.8, 2.8, 15)
    smile = -0.2 * np.tanh(u) + 0.45 * np.tanh(u / 1.4) ** 2
    log_vols = np.log(AT_THE_MONEY_VOLS)[:, None] + smile
    return LocalVol(Carry.flat(SPOT, RATE), Surface(DAYS / 365, log_vols, SPOT, RATE, 0.31))


def listed_contracts() -> pd.DataFrame:
    rows = []
    for days in DAYS:
        step, low, high = (2.5, 190, 270) if days < 7 else (5, 110, 375)
        expiry = QUOTE_DATE + dt.timedelta(int(days))
        strikes = np.arange(low, high + step, step)
        rows += [(expiry, kind, k, days / 365) for kind in ("call", "put") for k in strikes]
    return pd.DataFrame(rows, columns=["expiry", "type", "strike", "t"])


def true_prices(contracts: pd.DataFrame, paths: int = PATHS) -> np.ndarray:
    local_vol, options = true_local_vol(), Vanillas.from_frame(contracts, american=True)
    model = build_model(ModelSettings(sensitivity=PLANTED), local_vol, SEED)
    grid = SimulationGrid.build(local_vol, options.t, SimulationSettings(), torch.device("cpu"))
    pricer = Pricer(model, grid, PricingSettings(paths=paths, learn_exercise=False), SEED)
    return pricer.prices(options, pde_prices(local_vol, options)).price


def quote(contracts: pd.DataFrame, prices: np.ndarray) -> pd.DataFrame:
    """Spreads that widen with the price, a little off centre, rounded outward to the tick."""
    half_spread = 0.004 + 0.0012 * prices
    centre = prices + half_spread * np.random.default_rng(SEED).uniform(-0.3, 0.3, len(prices))
    chain = contracts.drop(columns="t").assign(
        bid=(np.floor((centre - half_spread) / TICK) * TICK).clip(0).round(2),
        ask=(np.ceil((centre + half_spread) / TICK) * TICK).round(2),
    )
    facts = {"symbol": "SYNTHETIC", "quote_date": QUOTE_DATE, "spot": SPOT}
    return chain.assign(**facts)[[*facts, *chain.columns]]


def with_bad_rows(chain: pd.DataFrame) -> pd.DataFrame:
    """One each of an empty, a crossed, a stale, a duplicated and an expired quote."""
    chain = chain.copy()
    empty, crossed, stale, repeated = chain.index[chain["bid"] > 25][[40, 90, 140, 190]]
    chain.loc[empty, ["bid", "ask"]] = 0.0
    chain.loc[crossed, ["bid", "ask"]] = chain.loc[crossed, ["ask", "bid"]].tolist()
    chain.loc[stale, ["bid", "ask"]] = (chain.loc[stale, ["bid", "ask"]] - 9).astype(float).round(2)
    expired = chain.loc[[0]].assign(expiry=QUOTE_DATE - dt.timedelta(3))
    return pd.concat([chain, chain.loc[[repeated]], expired], ignore_index=True)


def main(folder: Path) -> None:
    contracts = listed_contracts()
    chain = with_bad_rows(quote(contracts, true_prices(contracts)))
    chain.to_csv(folder / "synthetic_chain.csv", index=False)
    chain.to_parquet(folder / "synthetic_chain.parquet", index=False)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
