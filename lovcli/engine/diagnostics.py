"""Tables that show what a model does: its sample paths, its occupation and its sensitivity."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lovcli.arrays import Floats
from lovcli.engine.device import to_numpy
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.lov import Lov
from lovcli.engine.shocks import mean_and_error, pair_means
from lovcli.engine.simulation import Paths

_SENSITIVITY_POINTS = 61  # a tenth of `ChainScales.memory` apart; odd, so one is the spot itself


def martingale_error(paths: Paths, dates: Floats) -> tuple[float, float]:
    """The largest |mean(X) / forward − 1| over the dates, and its standard error."""
    grid = paths.grid
    rows = grid.timeline.index(dates)
    ratios = (paths.log_spot[rows] - grid.tensor(grid.log_forward[rows])[:, None]).exp()
    errors, std_errors = mean_and_error(pair_means(ratios.T - 1))
    worst = errors.abs().argmax()
    return float(errors[worst].abs()), float(std_errors[worst])


def path_table(paths: Paths, count: int) -> pd.DataFrame:
    """`path`, `t`, `spot`, `vol`, `local_vol`. The last date repeats the last step's vols."""
    times = paths.grid.timeline.times
    count = min(count, paths.n_paths)

    def vols(variance: Tensor) -> Floats:
        return _by_path(torch.cat([variance[:, :count], variance[-1:, :count]]).sqrt())

    return pd.DataFrame(
        {
            "path": np.repeat(np.arange(count), len(times)),
            "t": np.tile(times, count),
            "spot": paths.grid.spot * np.exp(_by_path(paths.log_spot[:, :count])),
            "vol": vols(paths.variance),
            "local_vol": vols(paths.local_variance),
        }
    )


def occupation_table(paths: Paths, count: int) -> pd.DataFrame:
    """`path`, `t`, `spot`, `level`, and the shares of time `realised` (O) and `projected` (Ô)."""
    state, occupation = paths.last_state, paths.last_occupation
    log_levels = state.corridors.levels(occupation.device)
    spot, n_levels = state.grid.spot, len(log_levels)
    spots = spot * np.exp(to_numpy(state.log_spot[:count]))
    return pd.DataFrame(
        {
            "path": np.repeat(np.arange(len(spots)), n_levels),
            "t": state.t,
            "spot": np.repeat(spots, n_levels),
            "level": np.tile(spot * np.exp(to_numpy(log_levels)), len(spots)),
            "realised": to_numpy(occupation[:count]).ravel(),
            "projected": to_numpy(state.project(occupation)[:count]).ravel(),
        }
    )


def sensitivity_table(model: Lov, grid: SimulationGrid) -> pd.DataFrame:
    """`t`, `spot`, `level`, `sensitivity`, centred so that it is zero where level equals spot."""
    scales, spot = model.scales, grid.spot
    times = scales.horizon * np.array([0.2, 0.5, 0.8])
    offsets = 3 * scales.memory * np.linspace(-1, 1, _SENSITIVITY_POINTS)
    tables = []
    for log_spot in scales.spread * np.array([-1.0, -0.5, 0.0, 0.5]):
        axes = (times, np.array([log_spot]), log_spot + offsets)
        values = to_numpy(model.tabulate(*map(grid.tensor, axes)))[:, 0]
        table = {
            "t": np.repeat(times, len(offsets)),
            "spot": spot * np.exp(log_spot),
            "level": np.tile(spot * np.exp(log_spot + offsets), len(times)),
            "sensitivity": (values - values[:, len(offsets) // 2, None]).ravel(),
        }
        tables.append(pd.DataFrame(table))
    return pd.concat(tables, ignore_index=True)


def _by_path(values: Tensor) -> Floats:
    return to_numpy(values).T.ravel()
