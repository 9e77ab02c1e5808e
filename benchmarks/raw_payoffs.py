"""How far a fitted model's European options, from raw payoffs, lie from its surface."""

from pathlib import Path

import numpy as np
import pandas as pd
import torch

from lovcli.calibration.simulator import Simulator
from lovcli.engine.shocks import Stream, seeded
from lovcli.engine.simulation import draw_sobol_shocks, walk
from lovcli.localvol.black import implied_vol
from lovcli.localvol.pde.prices import pde_prices
from lovcli.localvol.vanillas import Vanillas
from lovcli.runs.config import read_config
from lovcli.runs.store.reader import read_fit, read_run
from lovcli.settings import resolve_settings

DEVIATIONS, PATHS = np.linspace(-2, 2, 9), 2**16


@torch.no_grad()
def raw_payoff_errors(run_dir: Path, n_batches: int) -> pd.DataFrame:
    """In vol points: a row an expiry, and a column a distance from the forward."""
    settings = resolve_settings(read_config(run_dir / "config.yaml"))
    fitted = Simulator.calibrated(read_fit(read_run(run_dir)), settings)
    model, local_vol, expiries = fitted.model, fitted.local_vol, fitted.local_vol.surface.expiries
    grid, t = (
        fitted.grid(expiries, model.steps_to_a_raw_payoff),
        np.repeat(expiries, len(DEVIATIONS)),
    )
    distance = np.outer([local_vol.deviation(each) for each in expiries], DEVIATIONS).ravel()
    strikes = local_vol.carry.forward(t) * np.exp(distance)
    options = Vanillas(t, strikes, np.where(distance < 0, -1.0, 1.0), np.zeros(len(t), bool))
    due, raw = grid.timeline.index(t) - 1, np.zeros(len(t))
    for batch in range(n_batches):
        shocks = draw_sobol_shocks(model, grid, PATHS, seeded(batch, Stream.PRICE))
        for n, step in enumerate(walk(model, grid, shocks)):
            if (rows := due == n).any():
                raw[rows] += (
                    options[rows].payoff(grid.spot * step.next_log_spot.exp().numpy()).mean(axis=1)
                )
    prices = raw * local_vol.carry.discount(t) / n_batches, pde_prices(local_vol, options).price
    simulated, solved = (implied_vol(local_vol.carry, options, each) for each in prices)
    return pd.DataFrame(100 * (simulated - solved).reshape(len(expiries), -1), expiries, DEVIATIONS)
