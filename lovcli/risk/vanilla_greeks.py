"""Prices and Greeks of calls and puts: the PDE's, plus bumps of the model's shift from it."""

import numpy as np
import pandas as pd

from lovcli.arrays import Floats
from lovcli.engine.device import to_numpy
from lovcli.engine.shocks import Stream, seeded
from lovcli.engine.simulation import draw_shocks, simulate
from lovcli.localvol.greeks import Greeks, pde_greeks
from lovcli.localvol.vanillas import Vanillas
from lovcli.pricing.book import vanilla_table
from lovcli.pricing.controlled import block_controls, blocks, controlled_shift
from lovcli.pricing.pricer import Pricer
from lovcli.risk.bumps import Bumps

# The simulated part of a vanilla's price is small and smooth, so a wide bump costs no accuracy.
_SPOT_BUMP = 0.02
# A shift under this share of the spot moves no delta by more than about 0.0005.
_NEGLIGIBLE_SHIFT = 5e-5


def vanilla_greeks(options: Vanillas, pricer: Pricer) -> pd.DataFrame:
    """A row an option: both prices with their errors, the European price, and the Greeks."""
    local, greeks = pde_greeks(pricer.grid.local_vol, options)
    found = pricer.prices(options, local)
    of_shift = _shift_greeks(options, found.controlled_shift, pricer)
    columns = {name: own + getattr(of_shift, name) for name, own in greeks.columns().items()}
    if pricer.settings.upper_bound:
        columns |= {"upper_bound": found.upper_bound, "upper_std_error": found.upper_std_error}
    return vanilla_table(local, found).assign(**columns)


def _shift_greeks(options: Vanillas, shifts: Floats, pricer: Pricer) -> Greeks:
    model, grid = pricer.model, pricer.grid
    options, bumps = (
        options.with_exercise_that_matters(grid.local_vol.carry),
        Bumps(grid, _SPOT_BUMP),
    )
    moved = np.flatnonzero(model.can_move(options, grid.local_vol.carry))
    values = {name: np.zeros(len(options)) for name in bumps.markets}
    notable = [
        moved[rows]
        for rows in blocks(options[moved])
        if np.abs(shifts[moved[rows]]).max() >= _NEGLIGIBLE_SHIFT * grid.spot
    ]
    if notable:
        shocks = draw_shocks(model, grid, pricer.n_side_paths, seeded(pricer.seed, Stream.PRICE))
        paths = {name: simulate(model, market, shocks) for name, market in bumps.markets.items()}
        for rows in notable:
            usual = block_controls(grid, options[rows])
            for name, market in bumps.markets.items():
                same_surface = market.local_vol is grid.local_vol
                tables = usual if same_surface else block_controls(market, options[rows])
                shift = controlled_shift(tables, paths[name], model.centred)
                values[name][rows] = to_numpy(shift.mean(dim=0))
    return bumps.greeks(values)
