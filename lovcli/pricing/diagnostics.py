"""What one simulation shows of a model.

There are tables of its paths, checks of the particle method's bias, and the figures on which two
models with the same smiles disagree: how vol moves with the spot, and future smiles.
"""

from typing import NamedTuple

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
from lovcli.localvol.black import black_vega, implied_vol
from lovcli.localvol.vanillas import Vanillas
from lovcli.market.curves import Carry
from lovcli.pricing.controlled import build_controls, integral_to_expiry

_SENSITIVITY_POINTS = 61  # a tenth of `ChainScales.memory` apart; odd, so one is the spot itself

_MAX_EXPIRIES = 6  # with seven strikes each, they fit in one block of controls

_WINDOW_STEPS = 5  # a week of daily steps
_FORWARD_TENOR = 1 / 12  # years: the month of a cliquet's period, and of VIX
# Strikes in standard deviations. The outermost still have 7% of the paths in the money.
_DEVIATIONS = np.linspace(-1.5, 1.5, 7)
_AT_THE_MONEY = len(_DEVIATIONS) // 2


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


def european_shifts(paths: Paths, expiries: Floats) -> Floats:
    """Return the model's European prices less local vol's, in money, on a grid of options.

    A centred model should leave them alone, so any shift is the particle method's bias.
    """
    grid = paths.grid
    chosen = expiries[np.unique(np.linspace(len(expiries) - 1, 0, _MAX_EXPIRIES).astype(int))]
    t = np.repeat(chosen, len(_DEVIATIONS))
    distance = np.outer(grid.deviation[grid.timeline.index(chosen)], _DEVIATIONS).ravel()
    strikes = grid.local_vol.carry.forward(t) * np.exp(distance)
    options = Vanillas(t, strikes, -np.ones(len(t)), np.zeros(len(t), bool))
    shifts = np.zeros(len(options))
    for rows, controls in build_controls(grid, options):
        shifts[rows] = integral_to_expiry(controls.european_gamma, paths).mean(dim=0).cpu().numpy()
    return shifts


class Behaviour(NamedTuple):
    """What one simulation shows."""

    figures: dict[str, float | None]
    smile: pd.DataFrame
    """The forward smile: `start`, `end`, `moneyness`, `vol` and its `vega`."""
    payoffs: Tensor
    """Of the smile's options: (paths, strikes)."""


class Comparison(NamedTuple):
    figures: list[dict[str, str | float | None]]
    """A row for local vol (`lv`) and one for the model (`lov`)."""
    forward_smile: pd.DataFrame
    """`start`, `end`, `moneyness`, `lv_vol`, `lov_vol`, and the `std_error` of their difference."""


def compare_dynamics(local: Behaviour, own: Behaviour) -> Comparison:
    """Compare two simulations on the same shocks."""
    error = to_numpy(mean_and_error(pair_means(own.payoffs - local.payoffs))[1])
    smile = local.smile[["start", "end", "moneyness"]].assign(
        lv_vol=local.smile["vol"], lov_vol=own.smile["vol"], std_error=error / local.smile["vega"]
    )
    return Comparison([{"model": "lv", **local.figures}, {"model": "lov", **own.figures}], smile)


def behaviour_of(paths: Paths) -> Behaviour:
    """The forward smile is that of options on X_end / X_start, struck half-way to the last expiry
    and running for a month. `forward_skew` is its slope in log-moneyness at the money.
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

    payoffs = _forward_start_payoffs(paths, start, end, options)
    vols = implied_vol(unit, options, to_numpy(payoffs.mean(dim=0)))
    figures = {
        "spot_vol_correlation": spot_vol_correlation(paths),
        "forward_vol": vols[_AT_THE_MONEY],
        "forward_skew": np.gradient(vols, log_moneyness)[_AT_THE_MONEY],
    }
    smile = {
        "start": times[start],
        "end": times[end],
        "moneyness": options.strike,
        "vol": vols,
        "vega": black_vega(unit, options, vols),
    }
    return Behaviour(figures, pd.DataFrame(smile), payoffs)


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
