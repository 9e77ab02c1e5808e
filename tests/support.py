"""Small builders that the numerical tests share. Every market here is synthetic."""

import datetime as dt
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.models.registry import build_model
from lovcli.engine.settings import ModelSettings, SimulationSettings
from lovcli.engine.shocks import Stream, seeded
from lovcli.engine.simulation import draw_shocks, simulate
from lovcli.localvol.greeks.bumps import DAY, Bumps, with_spot, with_vol_shift
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.prices import pde_prices
from lovcli.localvol.surface import Surface
from lovcli.localvol.vanillas import Quotes, Vanillas
from lovcli.market.chain import ChainFacts
from lovcli.market.curves import Carry
from lovcli.pricing.pricer import Pricer
from lovcli.pricing.scenario import Scenario
from lovcli.pricing.settings import PricingSettings
from lovcli.products.knock import Barrier
from lovcli.products.registry import PRODUCTS
from lovcli.risk.exposure import Exposure, estimate, exposure_of, greek_columns
from lovcli.risk.greeks import changes

ROOT = Path(__file__).parents[1]
SAMPLE = ROOT / "sample_data" / "synthetic_chain.csv"
CPU = torch.device("cpu")
CALL, PUT = 1.0, -1.0
QUOTE_DATE = dt.date(2025, 9, 15)


class ScaledVariance(VolatilityModel):
    """A model to simulate whose prices are known: local vol's, at `scale` times the variance."""

    centred = False

    def __init__(self, corridors, scale=1.1):
        super().__init__(corridors)
        self.scale = scale

    def start(self, grid):
        return lambda state: self.scale * state.local_variance


def options(t, strike, sign, american=True):
    """Every argument broadcasts."""
    t, strike, sign, american = np.broadcast_arrays(np.atleast_1d(t), strike, sign, american)
    return Vanillas(t.astype(float), strike.astype(float), sign.astype(float), american.copy())


def option_grid(expiries, strikes, signs=(CALL, PUT), american=True):
    t, sign, strike = (
        axis.ravel() for axis in np.meshgrid(expiries, signs, strikes, indexing="ij")
    )
    return options(t, strike, sign, american)


def contract(name, t, **terms):
    """A product by its name. An option is a call struck at 100 unless the terms say otherwise."""
    kind = PRODUCTS[name]
    usual = {"sign": 1, "strike": 100.0} if "sign" in kind.__dataclass_fields__ else {}
    if issubclass(kind, Barrier):
        terms["upper" if kind.side > 0 else "lower"] = terms.pop("barrier")
    return kind(expiry=QUOTE_DATE + dt.timedelta(round(365 * t)), t=t, **usual | terms)


def flat(vol=0.3, rate=0.05, dividend_yield=0.0, spot=100.0, horizon=1.0):
    surface = Surface(np.array([horizon]), np.full((1, 4), np.log(vol)), spot, 0.0, vol)
    return LocalVol(Carry.flat(spot, rate, dividend_yield), surface)


def skewed(expiries=(0.1, 0.25, 0.5), rate=0.05, dividend_yield=0.0):
    """Spot 100, with a smile that leans left and a level that changes from slice to slice."""
    expiries, u = np.array(expiries), np.linspace(-2.8, 2.8, 11)
    levels = np.log(0.3 + 0.04 * np.cos(2.0 * np.arange(len(expiries))))
    log_vols = levels[:, None] - 0.2 * np.tanh(u) + 0.25 * np.tanh(u / 1.4) ** 2
    ones = np.ones(len(expiries))
    carry = Carry(100.0, expiries, rate * ones, dividend_yield * ones)
    return LocalVol(carry, Surface(expiries, log_vols, 100.0, rate - dividend_yield, 0.3))


def with_dividends(model, times, amounts):
    cash = {"dividend_times": np.array(times, float), "dividends": np.array(amounts, float)}
    return replace(model, carry=replace(model.carry, **cash))


def quotes_around(contracts, prices, half_spread):
    """Those of the contracts that have a positive bid."""
    quotes = Quotes(contracts, prices - half_spread, prices + half_spread)
    return quotes[quotes.bid > 0.02]


def facts(**changes):
    usual = {"symbol": "SYNTHETIC", "quote_date": QUOTE_DATE, "spot": 100.0, "exercise": "american"}
    return ChainFacts(spot_source="file", **usual | changes)


def tanh(amplitude, **more):
    return {"sensitivity": {"kind": "tanh", "amplitude": amplitude}, **more}


def model_on(local_vol, settings):
    return build_model(ModelSettings(**settings), local_vol, seed=0)


def grid_for(local_vol, dates, **settings):
    return SimulationGrid.build(
        local_vol, np.atleast_1d(dates), SimulationSettings(**settings), CPU
    )


@torch.no_grad()
def paths_of(model, grid, n_paths, seed=0, **keywords):
    shocks = draw_shocks(model, grid, n_paths, seeded(seed, Stream.PRICE))
    return simulate(model, grid, shocks, **keywords)


def pricer_factory(local_vol, model, seed=0, **settings):
    return lambda dates: Pricer(
        model, grid_for(local_vol, dates), PricingSettings(**settings), seed
    )


def model_prices(local_vol, model, contracts, seed=0, **settings):
    pricer = pricer_factory(local_vol, model, seed, **settings)(contracts.t)
    return pricer.prices(contracts, pde_prices(local_vol, contracts))


def book_risk(contracts, local_vol, model, next_close=DAY, **settings):
    """`model` is a model, or its settings."""
    model = model_on(local_vol, model) if isinstance(model, dict) else model
    pricer_for = pricer_factory(local_vol, model, **settings)
    return WithTable(**vars(exposure_of(contracts, pricer_for, Bumps.of(local_vol, next_close))))


class WithTable(Exposure):
    def ladder(self, sizes, moves):
        """The book's P&L for each move of the spot and of the local vol."""
        today = self.priced[0].trades.pricer.grid.local_vol
        markets = (
            with_vol_shift(with_spot(today, today.carry.spot * (1 + x)), y) for x, y in moves
        )
        scenarios = [Scenario({self.symbol: market}) for market in markets]
        pnl = sum(changes(x.trades, scenarios) @ sizes[x.trades.rows] for x in self.priced)
        rows = [(*move, *estimate(change)) for move, change in zip(moves, pnl, strict=True)]
        return pd.DataFrame(rows, columns=["spot_move", "vol_move", "pnl", "std_error"])

    @property
    def table(self):
        """A row a contract, with its prices and its Greeks."""
        prices = pd.concat([priced.table for priced in self.priced]).sort_index()
        return prices.assign(**greek_columns(self.greeks))
