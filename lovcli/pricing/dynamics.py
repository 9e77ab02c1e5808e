"""What two models with the same smiles disagree on: how vol moves with spot, and future smiles."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lovcli.engine.device import to_numpy
from lovcli.engine.shocks import mean_and_error
from lovcli.engine.simulation import Paths
from lovcli.localvol.black import black_vega, implied_vol
from lovcli.localvol.vanillas import Vanillas
from lovcli.market.curves import Carry

_WINDOW_STEPS = 5
_FORWARD_TENOR = 1 / 12
_DEVIATIONS = np.linspace(-1.5, 1.5, 7)
_AT_THE_MONEY = 3


class Comparison(NamedTuple):
    figures: list[dict[str, str | float]]
    """A row for local vol (`lv`) and one for the model (`lov`)."""
    forward_smile: pd.DataFrame
    """`start`, `end`, `moneyness`, `lv_vol`, `lov_vol`, and the `std_error` of their difference."""


def compare_dynamics(local: Paths, paths: Paths) -> Comparison:
    """Compare two simulations on the same shocks.

    The forward smile is that of options on X_end / X_start, struck half-way to the last expiry and
    running for a month. `forward_skew` is its slope in log-moneyness at the money.
    """
    grid = paths.grid
    times = grid.timeline.times
    start = min(int(np.searchsorted(times, times[-1] / 2)), len(times) - 2)
    end = min(int(np.searchsorted(times, times[start] + _FORWARD_TENOR)), len(times) - 1)
    log_moneyness = _DEVIATIONS * np.sqrt(grid.deviation[end] ** 2 - grid.deviation[start] ** 2)
    tenor = np.full(len(log_moneyness), times[end] - times[start])
    signs = np.where(log_moneyness < 0, -1.0, 1.0)
    options = Vanillas(tenor, np.exp(log_moneyness), signs, np.zeros(len(tenor), bool))
    unit = Carry.flat(1.0, 0.0)

    payoffs, vols, figures = {}, {}, []
    for name, simulation in {"lv": local, "lov": paths}.items():
        payoffs[name] = _forward_start_payoffs(simulation, start, end, options)
        vols[name] = implied_vol(unit, options, to_numpy(payoffs[name].mean(dim=0)))
        row: dict[str, str | float] = {
            "model": name,
            "spot_vol_correlation": spot_vol_correlation(simulation),
            "forward_vol": vols[name][_AT_THE_MONEY],
            "forward_skew": np.gradient(vols[name], log_moneyness)[_AT_THE_MONEY],
        }
        figures.append(row)
    error = to_numpy(mean_and_error(payoffs["lov"] - payoffs["lv"])[1])
    smile = {
        "start": times[start],
        "end": times[end],
        "moneyness": options.strike,
        "lv_vol": vols["lv"],
        "lov_vol": vols["lov"],
        "std_error": error / black_vega(unit, options, vols["lv"]),
    }
    return Comparison(figures, pd.DataFrame(smile))


def spot_vol_correlation(paths: Paths) -> float:
    """Across paths, of five steps' return with their change in log-vol; averaged over time."""
    returns = paths.log_spot[:-1:_WINDOW_STEPS].diff(dim=0)
    changes = paths.variance[::_WINDOW_STEPS].log().diff(dim=0)
    returns, changes = (moves - moves.mean(dim=1, keepdim=True) for moves in (returns, changes))
    # A vol that does not move has no correlation, and the floor keeps rounding from inventing one.
    return float(torch.cosine_similarity(returns, changes, dim=1, eps=0.01).mean())


def _forward_start_payoffs(paths: Paths, start: int, end: int, options: Vanillas) -> Tensor:
    growth = (paths.log_spot[end] - paths.log_spot[start]).exp()
    moneyness = (growth / growth.mean())[:, None] - paths.grid.tensor(options.strike)
    return (paths.grid.tensor(options.sign) * moneyness).clamp(min=0)
