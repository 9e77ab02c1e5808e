"""Make the synthetic index's four files: python sample_data/make_index.py.

No number here is market data. Planted dynamics give the closes, the VIX options and the
quotes on barriers, and one skewed surface gives the chain.
"""

import datetime as dt
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from lovcli.calibration.history import Closes
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.registry import build_model
from lovcli.engine.settings import ModelSettings, PdvSettings, SimulationSettings
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.prices import pde_prices
from lovcli.localvol.surface import Surface
from lovcli.localvol.vanillas import Vanillas
from lovcli.market.calendar import Exchange
from lovcli.market.chain import ChainFacts
from lovcli.market.curves import Carry
from lovcli.market.fixings import Market
from lovcli.market.settings import InputSettings
from lovcli.pricing.book import price_contracts
from lovcli.pricing.pricer import Pricer
from lovcli.pricing.settings import PricingSettings
from lovcli.pricing.vix.pricer import VixOptions, VixPricer
from lovcli.pricing.vix.windows import vix_dates
from lovcli.products.book import read_book

SPOT, RATE, YIELD, QUOTE_DATE = 1000.0, 0.037, 0.012, dt.date(2025, 9, 15)
DAYS, VIX_DAYS = np.array([32, 67, 95, 123]), np.array([37, 65, 93])
REAL_WORLD = PdvSettings(base=0.25, fast_trend=-3.0, slow_trend=-0.2, fast_mass=0.45, slow_mass=0.2)
# On this mild skew, trends as strong as the closes' would make VIX futures rise with the spot.
PLANTED = REAL_WORLD.model_copy(
    update={"base": 0.3, "fast_trend": -2.0, "slow_trend": 0.0, "slow_bend": 0.2}
)
TYPICAL_VOL, YEARS, SEED = 0.17, 10, 2025
FACTS = ChainFacts(
    symbol="SYNTHETIC", quote_date=QUOTE_DATE, spot=SPOT, spot_source="file", exercise="european"
)
BARRIERS = pd.DataFrame(
    [
        ("2025-12-19", "up_and_out", "call", 1000, 1080),
        ("2026-01-16", "up_and_out", "call", 1000, 1120),
        ("2025-12-19", "down_and_out", "put", 1000, 880),
        ("2026-01-16", "down_and_in", "put", 1000, 850),
    ],
    columns=["expiry", "product", "type", "strike", "barrier"],
)


def true_local_vol() -> LocalVol:
    u = np.linspace(-2.8, 2.8, 15)
    smile = np.log(0.16) - 0.55 * np.tanh(u) + 0.45 * np.tanh(u / 1.4) ** 2
    surface = Surface(DAYS / 365, np.tile(smile, (len(DAYS), 1)), SPOT, RATE - YIELD, 0.16)
    return LocalVol(Carry.flat(SPOT, RATE, YIELD), surface)


def simulated_closes(planted: PdvSettings, years: int, seed: int) -> pd.DataFrame:
    """The model's equations a day at a time, written out apart from the engine's."""
    days = pd.date_range(end=QUOTE_DATE, periods=round(365.25 * years)).date
    days = [day for day in days if Exchange().is_open(day)]
    shocks = np.random.default_rng(seed).standard_t(8, len(days)) / (8 / 6) ** 0.5
    trend_speeds = np.array([planted.fast_trend_speed, planted.slow_trend_speed]) / 252
    mass_speeds = np.array([planted.fast_mass_speed, planted.slow_mass_speed]) / 252
    trends, masses, rows = np.zeros(2), np.full(2, TYPICAL_VOL**2), []
    for shock in shocks:
        level = planted.base * TYPICAL_VOL + np.sqrt(masses) @ [
            planted.fast_mass,
            planted.slow_mass,
        ]
        vol = max(level + trends @ [planted.fast_trend, planted.slow_trend], 0.4 * level)
        sizes = np.tanh(trends / TYPICAL_VOL * np.sqrt(2 * 252 * trend_speeds))
        vol *= np.exp(sizes**2 @ [planted.fast_bend, planted.slow_bend] / 2)
        move = vol * shock / 252**0.5
        trends = np.exp(-trend_speeds) * trends - np.expm1(-trend_speeds) / trend_speeds * move
        masses += -np.expm1(-mass_speeds) * (252 * move**2 - masses)
        rows.append((move, vol))
    moves, vols = np.array(rows).T
    closes = SPOT * np.exp(moves.cumsum() - moves.sum())
    return pd.DataFrame({"date": days, "close": closes.round(2), "true_vol": np.roll(vols, -1)})


def listed(days: np.ndarray, strikes: np.ndarray) -> pd.DataFrame:
    rows = [
        (QUOTE_DATE + dt.timedelta(int(n)), kind, strike, n / 365)
        for n in days
        for kind in ("call", "put")
        for strike in strikes
    ]
    return pd.DataFrame(rows, columns=["expiry", "type", "strike", "t"])


def quoted(rows: pd.DataFrame, prices: np.ndarray, half_spread: np.ndarray) -> pd.DataFrame:
    """Rounded outward to the cent."""
    bid, ask = np.floor(100 * (prices - half_spread)), np.ceil(100 * (prices + half_spread))
    return rows.drop(columns="t", errors="ignore").assign(bid=bid.clip(0) / 100, ask=ask / 100)


def chain_of(symbol: str, spot: float, quotes: pd.DataFrame) -> pd.DataFrame:
    facts = {"symbol": symbol, "quote_date": QUOTE_DATE, "spot": spot, "exercise": "european"}
    return quotes.assign(**facts)[[*facts, *quotes.columns]]


def grid_on(dates: np.ndarray) -> SimulationGrid:
    return SimulationGrid.build(true_local_vol(), dates, SimulationSettings(), torch.device("cpu"))


def vix_chain(model: torch.nn.Module) -> pd.DataFrame:
    """With no basis: each future is the model's own."""
    rows = listed(VIX_DAYS, np.arange(13.0, 35.0, 1.5))
    rows["t"] -= 6.5 / 24 / 365  # to the open
    options, grid = Vanillas.from_frame(rows, False), grid_on(vix_dates(rows["t"].to_numpy()))
    discount, future = true_local_vol().carry.discount(options.t), np.full(len(rows), 17.0)
    for _ in range(2):
        found = VixPricer(VixOptions(options, future, discount), grid).prices(model, 2**17, SEED)
        future = found.model_future
    return chain_of("VIX", 16.5, quoted(rows, found.price, 0.015 + 0.015 * found.price))


def main(folder: Path) -> None:
    closes, rows = (
        simulated_closes(REAL_WORLD, YEARS, SEED),
        listed(DAYS, np.arange(700.0, 1180, 10)),
    )
    prices = pde_prices(true_local_vol(), Vanillas.from_frame(rows, False)).price
    model = build_model(ModelSettings(kind="pdv", pdv=PLANTED), true_local_vol(), SEED)
    known = closes.assign(log_return=np.log(closes["close"]).diff(), traded=closes["close"])
    model.dynamics = Closes(known, FACTS).started(model.dynamics)
    barriers = price_contracts(
        read_book(BARRIERS, InputSettings(), Market(FACTS, SPOT)).contracts,
        lambda dates: Pricer(model, grid_on(dates), PricingSettings(), SEED),
    )["lov_price"].to_numpy()
    files = {
        "index_chain": chain_of("SYNTHETIC", SPOT, quoted(rows, prices, 0.02 + 0.002 * prices)),
        "index_closes": closes[["date", "close"]],
        "index_vix": vix_chain(model),
        "index_quotes": quoted(BARRIERS, barriers, 0.015 * barriers),
    }
    for name, table in files.items():
        table.to_csv(folder / f"{name}.csv", index=False)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
