"""Early exercise on any dates, by the rule that is best under local vol.

Under another model that rule gives a lower bound, which is wrong only to second order.
"""

import numpy as np
import torch
from torch import Tensor

from lovcli.arrays import Indices
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.interpolation import Cells


def exercise_by_local_rule(
    grid: SimulationGrid, spots: Tensor, sign: int, strike: float | Tensor, dates: Indices
) -> Tensor:
    """Today's value on each path, from spots (dates, paths). The last of `dates` is the expiry.

    Where each path has a strike of its own, it follows the mean strike's rule in spot over strike.
    """
    usual = strike.mean().item() if isinstance(strike, Tensor) else strike
    payoff = np.maximum(sign * (grid.spot_grid.nodes - usual), 0.0)
    value, allowed = payoff[None], set(dates.tolist())

    def paid(n: int) -> Tensor:
        return float(grid.discount[n]) * (sign * (spots[n] - strike)).clamp(min=0)

    cash = paid(dates[-1])
    for n in reversed(range(dates[0], dates[-1])):
        step = grid.pde_steps[n]
        value = step.discount * step.expectation(step.before_drop(value))
        if n in allowed:
            position = grid.position((spots[n] * (usual / strike) / grid.spot).log())
            gain = Cells.locate(position, len(payoff)).read(grid.tensor(payoff - value[0]))
            now = paid(n)
            cash, value = torch.where((gain > 0) & (now > 0), now, cash), np.maximum(value, payoff)
    return cash
