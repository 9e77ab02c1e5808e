"""The error that a simulation's time steps leave in a value, which prices take out.

Log-Euler steps of length h err by about c·h. So with V(h) the value on the same Brownian paths,

    bias = 2·(V(h) − V(h/2)).
"""

import numpy as np
import torch

from lovcli.arrays import Flags, Floats
from lovcli.engine.shocks import N_REPLICATES, seed_from
from lovcli.localvol.pde.grids import Timeline
from lovcli.pricing.monte_carlo import Use, batch_sizes, draw_paths
from lovcli.pricing.scenario import TODAY
from lovcli.pricing.trades import Trades
from lovcli.pricing.values import Part, values

# Sixteen years of daily steps. Twice as many as any more would not fit the memory of one batch.
_MOST_STEPS = 4096


def has_step_bias(trades: Trades) -> Flags:
    """Whether each trade's step bias is measured. It is not for three kinds of trade.

    Only a listed option's shift is simulated, which is cents, so its bias is negligible. VIX is
    fitted to its market on these very steps. And a long trade may have too many steps to halve.
    """
    n_steps = trades.pricer.grid.timeline.index(np.array([c.t for c in trades.contracts]))
    is_on_the_spot = np.array([contract.is_on_the_spot for contract in trades.contracts])
    return np.asarray(~trades.is_listed & is_on_the_spot & (n_steps <= _MOST_STEPS))


def step_biases(trades: Trades, wanted: Flags, n_paths: int, generator: torch.Generator) -> Floats:
    """The bias of the parts that `wanted` flags, in money: (parts, replicates, trades).

    The payoffs are smoothed alike on both grids, or a path that crossed a level on only one of them
    would add its whole jump to the noise. A barrier takes the bias of its shift by gamma, which is
    that of its raw payoffs to about a quarter of a basis point, and has a quarter of their noise.
    """
    biases = np.zeros((len(Part), N_REPLICATES, len(trades)))
    wanted = wanted & trades.parts & ~Part.SOLVED.alone & has_step_bias(trades) & ~trades.is_certain
    if not (chosen := np.asarray(wanted.any(axis=0))).any():
        return biases
    measured = trades.only(chosen)
    last = max(contract.t for contract in measured.contracts)
    n_steps = max(int(trades.pricer.grid.timeline.index(np.array(last))), 1)
    coarse = measured.on_grids(
        lambda grid: grid.with_dates(
            Timeline(grid.timeline.times[: n_steps + 1], grid.timeline.dividends[:n_steps])
        )
    )
    fine = coarse.on_grids(lambda grid: grid.halved(like=coarse.pricer.grid))
    sizes, seed = batch_sizes(fine, n_paths), seed_from(generator)
    for weight, group in (2, coarse), (-2, fine):
        paths = draw_paths(group, sizes, torch.Generator().manual_seed(seed), Use.STEP_BIAS)
        biases[..., chosen] += weight * values(group, [TODAY], paths, wanted[:, chosen]).parts[0]
    return biases
