"""The paper's prices for training: in-sample LSMC on raw payoffs, differentiable through the paths.

The controlled estimator's Jacobian is no stand-in for this gradient. In-sample LSMC has a
look-ahead bias that no small sensitivity removes. The Jacobian holds only while the sensitivity is
small, so training on it would diverge.
"""

import numpy as np
import torch
from torch import Tensor

from lovcli.engine.simulation import Paths
from lovcli.localvol.vanillas import Vanillas
from lovcli.pricing.controlled import blocks
from lovcli.pricing.exercise.lsmc import exercise_dates, raw_problem


def in_sample_prices(options: Vanillas, paths: Paths) -> Tensor:
    """mean[D(τ)·payoff(X_τ)] in money: (options,). The gradient holds each path's τ fixed."""
    grid = paths.grid
    with torch.no_grad():
        rows = list(blocks(options))
        dates = torch.cat([exercise_dates(raw_problem(options[block], paths)) for block in rows], 1)
        dates = dates[:, np.argsort(np.hstack(rows))]
    spots = paths.spot(slice(None)).T.gather(1, dates)
    payoff = (grid.tensor(options.sign) * (spots - grid.tensor(options.strike))).clamp(min=0)
    return (grid.tensor(grid.discount)[dates] * payoff).mean(dim=0)
