"""Prices and Greeks of exotics: local vol's by PDE or Sobol paths, plus the model's shift."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lovcli.localvol.greeks import GREEKS
from lovcli.localvol.model import LocalVol
from lovcli.pricing.monte_carlo import local_vol_units, model_shifts, simulation_dates
from lovcli.pricing.pde import barrier_share
from lovcli.pricing.pricer import Pricer, PricerFactory
from lovcli.products.barrier import Barrier
from lovcli.products.product import Product
from lovcli.risk.bumps import Bumps

_SPOT_BUMP_DEVIATIONS = 0.25
_SPOT_BUMPS = (0.002, 0.005, 0.015, 0.03)


def exotic_greeks(
    contracts: Sequence[Product], local_vol: LocalVol, pricer_for: PricerFactory
) -> pd.DataFrame:
    """A row a contract: prices, errors and Greeks, in the units of `monte_carlo.units_held`."""
    # A short contract or a near barrier needs a small bump, which would be noise for the others.
    sizes = np.array([_spot_bump(contract, local_vol) for contract in contracts])
    tables = []
    for size in np.unique(sizes):
        rows = np.flatnonzero(sizes == size).tolist()
        group = [contracts[row] for row in rows]
        pricer = pricer_for(simulation_dates(group))
        tables.append(_under_the_model(group, pricer, Bumps(pricer.grid, size)).set_axis(rows))
    return pd.concat(tables).sort_index()


def _under_the_model(contracts: Sequence[Product], pricer: Pricer, bumps: Bumps) -> pd.DataFrame:
    local, grid = _under_local_vol(contracts, pricer, bumps), pricer.grid
    smooth = [c.smoothed(grid.spot, grid.local_vol.deviation(c.t)) for c in contracts]
    shifts = {name: model_shifts(smooth, pricer, market) for name, market in bumps.markets.items()}
    of_shift = bumps.greeks({name: shift.mean for name, shift in shifts.items()})
    shift = shifts["base"] if smooth == contracts else model_shifts(contracts, pricer, grid)
    # Noise in the difference must not make a price negative, or a share larger than the whole.
    ceiling = np.array([1.0 if contract.option else np.inf for contract in contracts])
    table = {
        "lv_price": np.clip(local["price"], 0.0, ceiling),
        "lv_std_error": local["std_error"],
        "lov_price": np.clip(local["price"] + shift.mean, 0.0, ceiling),
        "std_error": np.hypot(local["std_error"], shift.std_error),
    }
    return pd.DataFrame(table | {name: local[name] + getattr(of_shift, name) for name in GREEKS})


def _under_local_vol(contracts: Sequence[Product], pricer: Pricer, bumps: Bumps) -> pd.DataFrame:
    tables, simulated = [], []
    for row, contract in enumerate(contracts):
        if isinstance(contract, Barrier):
            share, greeks = barrier_share(contract, pricer.grid.local_vol)
            columns = {"price": share, "std_error": 0.0, **greeks.columns()}
            tables.append(pd.DataFrame(columns, index=[row]))
        else:
            simulated.append(row)
    if simulated:
        group = [contracts[row] for row in simulated]
        found = {name: local_vol_units(group, pricer, grid) for name, grid in bumps.markets.items()}
        greeks = bumps.greeks({name: units.mean for name, units in found.items()})
        prices = {"price": found["base"].mean, "std_error": found["base"].std_error}
        tables.append(pd.DataFrame(prices | greeks.columns(), index=simulated))
    return pd.concat(tables).sort_index()


def _spot_bump(contract: Product, local_vol: LocalVol) -> float:
    """The widest bump that is small beside the contract's spread and stays short of any jump."""
    limit = min(
        _SPOT_BUMP_DEVIATIONS * local_vol.deviation(contract.t),
        contract.distance_to_jump(local_vol.carry.spot) / 2,
    )
    return max((bump for bump in _SPOT_BUMPS if bump <= limit), default=_SPOT_BUMPS[0])
