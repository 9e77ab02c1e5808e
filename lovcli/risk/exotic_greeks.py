"""Greeks of exotics: local vol's by PDE or Sobol paths, plus the model's shift."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lovcli.engine.shocks import Stream, seeded
from lovcli.localvol.model import LocalVol
from lovcli.pricing.monte_carlo import CommonPaths, simulation_dates
from lovcli.pricing.pde import is_plain_barrier, solve_barrier
from lovcli.pricing.pricer import Pricer, PricerFactory
from lovcli.products.product import Product
from lovcli.risk.bumps import Bumps

_LOCAL_PATHS_A_PATH = 2
_SPOT_BUMP_DEVIATIONS = 0.25
_SPOT_BUMPS = (0.002, 0.005, 0.015, 0.03)


def exotic_greeks(
    contracts: Sequence[Product], local_vol: LocalVol, pricer_for: PricerFactory
) -> pd.DataFrame:
    """A row a contract."""
    # A short contract or a near barrier needs a small bump, which would be noise for the others.
    sizes = np.array([_spot_bump(contract, local_vol) for contract in contracts])
    tables = []
    for size in np.unique(sizes):
        rows = np.flatnonzero(sizes == size).tolist()
        group = [contracts[row] for row in rows]
        tables.append(_bumped(group, pricer_for(simulation_dates(group)), size).set_axis(rows))
    return pd.concat(tables).sort_index()


def _bumped(contracts: Sequence[Product], pricer: Pricer, spot_bump: float) -> pd.DataFrame:
    model, grid, bumps = pricer.model, pricer.grid, Bumps(pricer.grid, spot_bump)
    smooth = [c.smoothed(grid.spot, grid.local_vol.deviation(c.t)) for c in contracts]
    live = [row for row, contract in enumerate(contracts) if contract.t]
    simulated = [row for row in live if not is_plain_barrier(contracts[row])]
    local, shifted = (
        CommonPaths(
            smooth, model, grid, times * pricer.settings.paths, seeded(pricer.seed, Stream.SOBOL)
        )
        for times in (_LOCAL_PATHS_A_PATH, 1)
    )
    values = {}
    for name, market in bumps.markets.items():
        replicates = shifted.shifts(smooth, model, market)
        replicates[:, simulated] += local.local_prices([smooth[row] for row in simulated], market)
        values[name] = replicates.mean(axis=0)
    table = pd.DataFrame(bumps.greeks(values).columns())
    for row, contract in enumerate(contracts):
        if is_plain_barrier(contract):
            table.loc[[row]] += pd.DataFrame(
                solve_barrier(contract, grid.local_vol)[1].columns(), [row]
            )
    return table


def _spot_bump(contract: Product, local_vol: LocalVol) -> float:
    """The widest bump that is small beside the contract's spread and stays short of any jump."""
    limit = min(
        _SPOT_BUMP_DEVIATIONS * local_vol.deviation(contract.t),
        contract.distance_to_jump(local_vol.carry.spot) / 2,
    )
    return max((bump for bump in _SPOT_BUMPS if bump <= limit), default=_SPOT_BUMPS[0])
