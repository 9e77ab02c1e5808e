"""The error that a simulation's time steps leave in a value, which prices take out.

Log-Euler steps of length h err by about c·h. So with V(h) the value on the same Brownian paths,

    bias = 2·(V(h) − V(h/2)).
"""

from collections.abc import Callable

import numpy as np
import torch

from lovcli.arrays import Flags, Floats
from lovcli.engine.shocks import N_REPLICATES, seed_from
from lovcli.localvol.pde.grids import Timeline
from lovcli.pricing.monte_carlo import batch_sizes, draw_paths
from lovcli.pricing.scenario import Scenario
from lovcli.pricing.trades import Trades
from lovcli.pricing.values import Part, values

# Sixteen years of daily steps. Twice as many as any more would not fit the memory of one batch.
_MOST_STEPS = 4096


def has_step_bias(trades: Trades) -> Flags:
    """Whether each trade's is measured, which it is not for three kinds that are simulated.

    A listed option's simulated part is cents, and so its bias is a part of those. VIX is fitted to
    its market on these very steps. And a life may have too many steps to halve.
    """
    n_steps = trades.pricer.grid.timeline.index(np.array([c.t for c in trades.contracts]))
    is_on_the_spot = np.array([contract.is_on_the_spot for contract in trades.contracts])
    return np.asarray(~trades.is_listed & is_on_the_spot & (n_steps <= _MOST_STEPS))


def step_biases(
    trades: Trades, n_paths: int, generator: torch.Generator
) -> Callable[[Scenario, Flags], Floats]:
    """A function that gives the bias of the parts that it is asked for, on one set of paths.

    It takes a scenario and flags (parts, trades), and gives (parts, replicates, trades) in money.
    """
    is_measured = has_step_bias(trades) & ~trades.is_certain
    if not is_measured.any():
        return lambda scenario, wanted: np.zeros((len(Part), N_REPLICATES, len(trades)))
    last = max(contract.t for contract in trades.only(is_measured).contracts)
    n_steps = max(int(trades.pricer.grid.timeline.index(np.array(last))), 1)
    coarse = trades.only(is_measured).on_grids(
        lambda grid: grid.with_dates(
            Timeline(grid.timeline.times[: n_steps + 1], grid.timeline.dividends[:n_steps])
        )
    )
    fine = coarse.on_grids(lambda grid: grid.halved(like=coarse.pricer.grid))
    sizes, seed = batch_sizes(fine, n_paths), seed_from(generator)
    both = [(x, draw_paths(x, sizes, torch.Generator().manual_seed(seed))) for x in (coarse, fine)]

    def biases(scenario: Scenario, wanted: Flags) -> Floats:
        wanted = (wanted & ~Part.SOLVED.alone & is_measured)[:, is_measured]
        on_coarse, on_fine = (values(x, [scenario], paths, wanted).parts[0] for x, paths in both)
        result = np.zeros((len(Part), N_REPLICATES, len(trades)))
        result[..., is_measured] = 2 * (on_coarse - on_fine)
        return result

    return biases
